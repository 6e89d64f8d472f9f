package invalidations

import (
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/resource"
)

// Filter selects the changes in any of Spaces whose key begins with any of
// Prefixes, or is one of Keys. The empty prefix selects every key.
type Filter struct {
	Spaces   []tidemark.Space
	Prefixes []string
	Keys     []tidemark.Key
	// Reserved lets the WebDAV gateway's own entries pass too, which are for admins alone.
	Reserved bool
}

func (f Filter) matches(c tidemark.Change) bool {
	return slices.Contains(f.Spaces, c.Space) && (f.Reserved || c.Space == tidemark.Objects || !resource.IsReserved(c.Key)) &&
		(slices.ContainsFunc(f.Prefixes, func(prefix string) bool { return strings.HasPrefix(string(c.Key), prefix) }) || slices.Contains(f.Keys, c.Key))
}

// Select returns the changes that pass the filter, without copying if all do.
func (f Filter) Select(changes []tidemark.Change) []tidemark.Change {
	for i, change := range changes {
		if f.matches(change) {
			continue
		}
		selected := slices.Clone(changes[:i])
		for _, later := range changes[i+1:] {
			if f.matches(later) {
				selected = append(selected, later)
			}
		}
		return selected
	}
	return changes
}

// narrow returns what the filter leaves of an invalidation: itself, a part, or nil.
func (f Filter) narrow(i *Invalidation) *Invalidation {
	switch selected := f.Select(i.Changes); len(selected) {
	case 0:
		return nil
	case len(i.Changes):
		return i
	default:
		return &Invalidation{Transaction: tidemark.Transaction{TID: i.TID, Changes: selected}}
	}
}
