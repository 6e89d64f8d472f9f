package gateway

import (
	"hash/maphash"
	"math"
	"strings"
	"sync/atomic"

	"github.com/maypok86/otter/v2"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/invalidations"
)

// assembled keeps listings that have been put together from their entries, so that a hit does not cost a lookup for each member.
type assembled struct {
	*otter.Cache[assemblyKey, assembly]
	// changed holds, for each hash of a collection's key, the last tid that changed an entry of such a collection or of its members.
	changed *[1 << 12]atomic.Int64
	seed    maphash.Seed
}

type assemblyKey struct {
	record tidemark.Key
	query  string
}

type assembly struct {
	*answer
	// at is the view that it was made at.
	at     *invalidations.View
	weight uint32
}

func newAssembled(maxBytes int64) assembled {
	return assembled{otter.Must(&otter.Options[assemblyKey, assembly]{
		MaximumWeight: uint64(max(maxBytes, 1)),
		Weigher:       func(_ assemblyKey, a assembly) uint32 { return a.weight },
	}), new([1 << 12]atomic.Int64), maphash.MakeSeed()}
}

func (a assembled) slot(collection tidemark.Key) *atomic.Int64 {
	return &a.changed[maphash.String(a.seed, strings.TrimSuffix(string(collection), "/"))%uint64(len(a.changed))]
}

// note is told of each change of an entry, before the view that has it appears.
func (a assembled) note(key tidemark.Key, tid tidemark.TID) {
	a.slot(key).Store(int64(tid))
	a.slot(key[:max(strings.LastIndexByte(string(key), '/'), 0)]).Store(int64(tid))
}

// keep takes what is held for a request, given the size of its entries, unless that would push out all else.
func (a assembled) keep(p *propfind, view *invalidations.View, size int64) {
	// The entries are shared with the cache of properties, but may outlive their place there.
	key := assemblyKey{p.key, p.query.Key()}
	if weight := 3*size + int64(len(p.held.listing.Members)*len(key.query)) + 1000; uint64(weight) < min(a.GetMaximum(), math.MaxInt32)/4*3 {
		p.held.listing.kept = true
		a.Set(key, assembly{p.held, view, uint32(weight)})
	}
}

// get returns the listing that a record vouches for at a view taken before the call, or nil.
func (a assembled) get(p *propfind, record tidemark.TID, view *invalidations.View) *answer {
	kept, ok := a.GetIfPresent(assemblyKey{p.key, p.query.Key()})
	if !ok || kept.TID != record || kept.at.Epoch != view.Epoch || a.slot(p.Realm.Entry(p.ID)).Load() > int64(kept.at.TID) {
		return nil
	}
	return kept.answer
}
