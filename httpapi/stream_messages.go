package httpapi

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/replica"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

// errCut ends a stream in the middle of a message or a snapshot, after which nothing more can be said on it.
var errCut = tidemark.ErrUnavailable.Errorf("what was being sent has been packed away, or is no longer there: connect again")

// parcel gathers the elements of a list into messages of a bounded size. An element
// that is larger has a message to itself, which is sent as it is written.
type parcel struct {
	stream *stream
	// life is the stream's, which one message can outlast by far.
	life context.Context
	// head begins each message.
	head string
	// data is the next message, without its end. The open element begins at start, and resume belongs to the one before.
	data   []byte
	start  int
	resume *tidemark.TID
	// own is what the open element lets the stream resume from, and long where it goes once it has proved large.
	own  *tidemark.TID
	long io.WriteCloser
}

const parcelTail = "]}"

// parcels lends buffers, so that an idle subscriber holds none.
var parcels = sync.Pool{New: func() any { return new(parcel) }}

func newParcel(life context.Context, s *stream, head string) *parcel {
	p, _ := parcels.Get().(*parcel)
	p.life, p.stream, p.head = life, s, head
	return p
}

func (p *parcel) close() {
	*p = parcel{data: p.data[:0]}
	parcels.Put(p)
}

// add has write give an element. Once that has been sent, the stream can resume from a tid, unless it is nil.
func (p *parcel) add(tid *tidemark.TID, write func(io.Writer) error) error {
	if p.start, p.own = len(p.data), tid; p.start == 0 {
		p.data = append(p.data, p.head...)
	} else {
		p.data = append(p.data, ',')
	}
	err := write(p)
	switch {
	case p.long == nil && err != nil && !errors.Is(err, errCut):
		p.data = p.data[:p.start]
		return err
	case err != nil:
		return errCut
	case p.long == nil:
		p.resume = tid
		return nil
	}
	long := p.long
	p.long, p.stream.sentAt = nil, time.Now()
	_, err = io.WriteString(long, parcelTail)
	return errors.Join(err, long.Close())
}

func (p *parcel) Write(text []byte) (_ int, err error) {
	if p.life.Err() != nil {
		return 0, errCut
	} else if p.long != nil {
		return p.long.Write(text)
	}
	// The last message of a snapshot gets a head that is one byte longer.
	size := len(p.data) + len(text) + len(parcelTail) + 1
	if size > maxMessage && p.start > 0 {
		open := slices.Clone(p.data[p.start+1:])
		if p.data, p.start = p.data[:p.start], 0; p.flush() != nil {
			return 0, errCut
		}
		p.data = append(append(p.data, p.head...), open...)
	}
	if len(p.data)+len(text) <= framePart {
		p.data = append(p.data, text...)
		return len(text), nil
	}
	if p.long, err = p.stream.out.begin(p.own); err == nil {
		_, err = p.long.Write(p.data)
	}
	if p.data = p.data[:0]; err != nil {
		return 0, err
	}
	return p.long.Write(text)
}

// flush sends the elements that have been gathered, if there are any.
func (p *parcel) flush() error {
	if len(p.data) == 0 {
		return nil
	}
	message := append(p.data, parcelTail...)
	p.data, p.stream.sentAt = message[:0], time.Now()
	return p.stream.out.send(message, p.resume)
}

// writeShared writes an object whole.
func (x *exchange) writeShared(w io.Writer, o replica.Object) error {
	if _, err := w.Write(o.JSON); err != nil {
		return err
	}
	if o.Large != nil {
		out := bufio.NewWriterSize(w, framePart)
		if err := errors.Join(x.writeValue(out, o.Large), out.Flush()); err != nil {
			return err
		}
	}
	_, err := w.Write(closingBrace)
	return err
}

var closingBrace = []byte("}")

// invalidate sends a page of invalidations. If a value has gone, those before it are sent first.
func (s *stream) invalidate(ctx context.Context, pending []*invalidations.Invalidation) (err error) {
	for i := 0; i < len(pending) && s.values != nil; i++ {
		s.values.Expect(&pending[i].Transaction)
	}
	p := newParcel(ctx, s, `{"type":"invalidate","transactions":[`)
	defer p.close()
	for _, i := range pending {
		if err = p.add(&i.TID, func(w io.Writer) error {
			if s.values == nil {
				_, err := w.Write(i.JSON())
				return err
			}
			return s.x.writeTransaction(ctx, w, []byte(`{"tid":`+i.TID.String()), i.Changes, s.values, s.x.api.cannotReplay)
		}); err != nil {
			break
		}
	}
	if errors.Is(err, errCut) {
		return err
	}
	return cmp.Or(p.flush(), err)
}

func (p *parcel) addPage(page *replica.Page) error {
	s := p.stream
	// A long search among deleted keys must not look like a dead peer.
	if time.Since(s.sentAt) > s.x.api.config.Settings.HeartbeatInterval {
		if len(p.data) == 0 {
			p.data = append(p.data, p.head...)
		}
		if err := p.flush(); err != nil {
			return err
		}
	}
	for _, o := range page.Objects {
		if err := p.add(nil, func(w io.Writer) error { return s.x.writeShared(w, o) }); err != nil {
			return err
		}
	}
	return nil
}

// sendSnapshot sends the state of the selected keys at a view.
func (s *stream) sendSnapshot(ctx context.Context, view *invalidations.View) error {
	head := `{"type":"snapshot","tid":` + view.TID.String()
	p := newParcel(ctx, s, head+`,"more":true,"objects":[`)
	defer p.close()
	source := s.x.api.config.Replica
	like := source.Like(view, s.filter)
	for _, scan := range pg.Scans(s.filter.Prefixes, s.filter.Keys) {
		for !scan.Done() {
			page, err := source.Page(ctx, like, scan, s.maxSize)
			if err == nil {
				scan, err = page.Rest, p.addPage(page)
			}
			if err != nil || ctx.Err() != nil {
				s.x.api.config.Logger.Debug("snapshot cut short", "request_id", s.x.id, "error", err)
				// A second snapshot on this stream could be taken for the rest of the first.
				return cmp.Or[error](context.Cause(ctx), errCut)
			}
		}
	}
	objects := p.data[min(len(p.head), len(p.data)):]
	p.data, p.resume = append([]byte(head+`,"more":false,"objects":[`), objects...), &view.TID
	return p.flush()
}
