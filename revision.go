package tidemark

// Revision describes the state of a key over a span of tids: a value, a
// deletion, or (with TID zero) the absence before its first write.
type Revision struct {
	Key Key `json:"key"`
	// TID is the transaction that wrote the revision.
	TID TID `json:"tid"`
	// NextTID is the transaction that ended the revision, or zero if it was
	// still current at the as_of of the read that returned it.
	NextTID     TID    `json:"next_tid,omitempty"`
	Deleted     bool   `json:"deleted"`
	Size        int64  `json:"size"`
	ContentType string `json:"content_type,omitempty"`
	// Lease is the id of the lease that the key ends with, if it was written with one or with a ttl.
	Lease string `json:"lease,omitempty"`
}

// Exists reports whether the revision holds a value.
func (r Revision) Exists() bool { return r.TID != 0 && !r.Deleted }
