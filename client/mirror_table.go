package client

import (
	"bytes"
	"cmp"
	"iter"
	"slices"

	"github.com/tidemark-db/tidemark"
)

// row is a key of a mirror or, with tid zero, its deletion. It never changes.
type row struct {
	key                tidemark.Key
	tid                tidemark.TID
	contentType, lease string
	value              []byte
}

// rowOverhead is about what a row and its places in a table take.
const rowOverhead = 160

// size is what a row counts towards Options.MirrorSize. r may be nil.
func (r *row) size() int64 {
	if r == nil || r.tid == 0 {
		return 0
	}
	return int64(rowOverhead + len(r.key) + len(r.contentType) + len(r.lease) + len(r.value))
}

// equals does not go by the tid alone, since the rows may be of two stores. other may be nil.
func (r *row) equals(other *row) bool {
	return other != nil && r.tid == other.tid && r.contentType == other.contentType && r.lease == other.lease && bytes.Equal(r.value, other.value)
}

func compareRows(a, b *row) int { return cmp.Compare(a.key, b.key) }

// table holds rows for lookup and in order.
type table struct {
	rows map[tidemark.Key]*row
	order
	// size is that of the rows, and waste that of the replaced ones which the order still holds.
	size, waste int64
}

// order is sorted rows, and those that came later. Both are only appended to, so a copy is a state that stays as it is.
type order struct{ sorted, later []*row }

func newTable() *table { return &table{rows: map[tidemark.Key]*row{}} }

// load adds a row of a snapshot.
func (t *table) load(r *row) {
	if len(t.sorted) > 0 && t.sorted[len(t.sorted)-1].key >= r.key {
		t.set(r)
		return
	}
	t.rows[r.key], t.sorted, t.size = r, append(t.sorted, r), t.size+r.size()
}

func (t *table) set(r *row) {
	old := t.rows[r.key].size()
	t.later, t.size, t.waste = append(t.later, r), t.size+r.size()-old, t.waste+old
	if r.tid == 0 {
		delete(t.rows, r.key)
	} else {
		t.rows[r.key] = r
	}
}

// untidy reports whether enough has changed to pay for sorting it in.
func (t *table) untidy() bool {
	return len(t.later) > len(t.sorted)/8+32 || t.waste > t.size/8+64<<10
}

// differences returns the rows, and deletions, that make this table into another.
func (t *table) differences(next *table) (changes []*row) {
	for key, r := range next.rows {
		if !r.equals(t.rows[key]) {
			changes = append(changes, r)
		}
	}
	for key := range t.rows {
		if next.rows[key] == nil {
			changes = append(changes, &row{key: key})
		}
	}
	return changes
}

// all yields each key's last row, unless that is a deletion.
func (o order) all() iter.Seq[*row] {
	return func(yield func(*row) bool) {
		sorted, later := o.sorted, slices.Clone(o.later)
		slices.Reverse(later)
		slices.SortStableFunc(later, compareRows)
		later = slices.CompactFunc(later, func(a, b *row) bool { return a.key == b.key })
		for len(sorted)+len(later) > 0 {
			var r *row
			if len(later) == 0 || len(sorted) > 0 && sorted[0].key < later[0].key {
				r, sorted = sorted[0], sorted[1:]
			} else if r, later = later[0], later[1:]; len(sorted) > 0 && sorted[0].key == r.key {
				sorted = sorted[1:]
			}
			if r.tid != 0 && !yield(r) {
				return
			}
		}
	}
}
