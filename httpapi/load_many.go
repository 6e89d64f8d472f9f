package httpapi

import (
	"bufio"
	"cmp"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/nodecache"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/pg"
)

// loadMany streams a wire.Loaded, since its values together may be larger than memory.
func (a *API) loadMany(x *exchange) error {
	want := x.freshness()
	var request wire.LoadRequest
	if err := decode(x, &request, 2); err != nil {
		return err
	}
	if request.Keys == nil {
		return tidemark.ErrInvalidRequest.Errorf(`"keys" is missing: list the keys to load`)
	}
	if err := x.allowKeys(len(request.Keys)); err != nil {
		return err
	}
	for i, key := range request.Keys {
		if err := x.grant.Allow(key); err != nil {
			return locate(fmt.Sprintf("keys[%d]", i), err)
		}
	}
	if err := x.reserve(int64(min(len(request.Keys), nodecache.MaxKeys)) * pg.InlineLimit); err != nil {
		return err
	}

	x.Header()["Content-Type"] = jsonType
	out, written := bufio.NewWriterSize(x, min(4<<10*(len(request.Keys)+1), 128<<10)), 0
	before := cmp.Or(tidemark.TID(request.Before), pg.Latest)
	err := a.config.Objects.LoadMany(x.context(), request.Keys, before, want, func(asOf tidemark.TID, part []pg.Revision) error {
		if written == 0 {
			_, _ = out.WriteString(`{"as_of":` + asOf.String() + `,"objects":[`)
		}
		for i := range part {
			if written++; written > 1 {
				_ = out.WriteByte(',')
			}
			if err := x.writeObject(out, &part[i], request.MaxSize); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	_, _ = out.WriteString("]}\n")
	return out.Flush()
}

// writeObject writes a wire.Object. A bufio.Writer repeats its first error, so only the last write is checked.
func (x *exchange) writeObject(out *bufio.Writer, r *pg.Revision, maxSize *int64) error {
	object := wire.Object{Revision: r.Revision, Omitted: r.Exists() && maxSize != nil && r.Size > *maxSize}
	if !r.Exists() {
		object.Code = miss(r.Revision).Code
	}
	encoded, err := json.Marshal(&object)
	if err != nil {
		return err
	}
	_, _ = out.Write(encoded[:len(encoded)-1])
	if r.Exists() && !object.Omitted {
		if err := x.writeBase64(out, r); err != nil {
			return err
		}
	}
	return out.WriteByte('}')
}

// writeBase64 adds a value to an open JSON object.
func (x *exchange) writeBase64(out *bufio.Writer, r *pg.Revision) error {
	_, _ = out.WriteString(`,"base64":"`)
	encoder := base64.NewEncoder(base64.StdEncoding, out)
	if _, err := io.Copy(encoder, x.api.config.Store.Open(x.context(), r)); err != nil {
		return err
	}
	_ = encoder.Close()
	return out.WriteByte('"')
}
