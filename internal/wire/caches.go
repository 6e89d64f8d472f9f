package wire

import "github.com/tidemark-db/tidemark"

// PropertiesPatch is the body of PATCH /v1/cache/properties/{id}.
type PropertiesPatch struct {
	Set    map[string]string `json:"set,omitempty"`
	Remove []string          `json:"remove,omitempty"`
}

// ChildrenPatch is the body of PATCH /v1/cache/children/{id}.
type ChildrenPatch struct {
	Add    []string `json:"add,omitempty"`
	Remove []string `json:"remove,omitempty"`
}

// CacheListing answers GET /v1/cache/{kind}.
type CacheListing struct {
	Entries    []CacheEntry `json:"entries"`
	AsOf       tidemark.TID `json:"as_of"`
	NextCursor string       `json:"next_cursor,omitempty"`
}

// CacheEntry is an entry or a tombstone.
type CacheEntry struct {
	ID      tidemark.Key `json:"id"`
	TID     tidemark.TID `json:"tid"`
	Deleted bool         `json:"deleted"`
}

// InvalidateRequest is the body of POST /v1/cache/invalidate.
type InvalidateRequest struct {
	Prefix *string `json:"prefix"`
}

// Invalidated answers it.
type Invalidated struct {
	TID         tidemark.TID `json:"tid"`
	Invalidated int          `json:"invalidated"`
}

// Swept answers POST /v1/cache/sweep.
type Swept struct {
	Evicted int `json:"evicted"`
}

// CacheStats answers GET /v1/cache/stats.
type CacheStats struct {
	Caches map[tidemark.Space]HitCounts `json:"caches"`
}

// HitCounts are the reads of one cache.
type HitCounts struct {
	Hits   uint64 `json:"hits"`
	Misses uint64 `json:"misses"`
}

// Resource answers GET /v1/resources/{path}.
type Resource struct {
	Properties map[string]string `json:"properties"`
	Children   []string          `json:"children"`
}
