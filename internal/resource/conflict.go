// Package resource holds the values of the resource caches, and the pure rules
// that settle conflicts between their writers.
package resource

// Outcome is what became of a write.
type Outcome string

// The outcomes that a writer is told.
const (
	Stored      Outcome = "stored"
	Unchanged   Outcome = "unchanged"
	Resolved    Outcome = "resolved"
	Invalidated Outcome = "invalidated"
	// Unresolvable is reported as an error.
	Unresolvable Outcome = "unresolvable"
)

// Action is what to do to the entry.
type Action int

// The actions.
const (
	Keep Action = iota
	Store
	Forget
)

// Likeness compares a write with the cached value.
type Likeness struct {
	Equal bool
	// Agree is Equal but for when the values were fetched.
	Agree bool
	// Attributes tells that either side has some.
	Attributes bool
}

// Situation is what a write finds.
type Situation struct {
	// Cached is false for an absence or a tombstone.
	Cached bool
	// Changed tells that the entry was written or deleted after the writer's base.
	Changed bool
	// Fenced tells that a prefix of the id was, or may have been, invalidated after it.
	Fenced bool
	Likeness
}

// Settle decides a write. Nothing tells which of two racing writers saw the newer
// state of the resource, so where they differ, neither is believed.
func Settle(s Situation) (Outcome, Action) {
	switch {
	case !s.Cached && (s.Changed || s.Fenced):
		return Invalidated, Keep
	case !s.Cached:
		return Stored, Store
	case s.Changed && s.Attributes:
		return Unresolvable, Keep
	case s.Changed && s.Equal:
		return Resolved, Keep
	case s.Equal:
		return Unchanged, Keep
	case s.Fenced, s.Changed && !s.Agree:
		return Invalidated, Forget
	case s.Changed:
		return Resolved, Store
	}
	return Stored, Store
}
