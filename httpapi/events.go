package httpapi

import (
	"context"
	"io"
	"net/http"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// events is a stream as server-sent events. They have no names, so that an
// EventSource's onmessage sees them all.
type events struct {
	x *exchange
	// mark goes before the tid in each id.
	mark string
}

func (x *exchange) beginEvents() {
	x.Header().Set("Content-Type", eventStream)
	x.Header().Set("X-Accel-Buffering", "no")
	x.WriteHeader(http.StatusOK)
}

func (x *exchange) openEvents(ctx context.Context) (context.Context, transport, error) {
	x.beginEvents()
	out := &events{x: x}
	if x.hasLeftItsStore() {
		out.mark = newStoreMark
	}
	return ctx, out, nil
}

func (e *events) appendHead(event []byte, tid *tidemark.TID) []byte {
	if tid != nil {
		event = append(event, "id: "+e.mark+tid.String()+"\n"...)
	}
	return append(event, "data: "...)
}

func (e *events) send(message []byte, tid *tidemark.TID) error {
	return e.end(append(e.appendHead(make([]byte, 0, len(message)+40), tid), message...))
}

func (e *events) begin(tid *tidemark.TID) (io.WriteCloser, error) {
	_, err := e.x.Write(e.appendHead(nil, tid))
	return longEvent{e}, err
}

type longEvent struct{ *events }

func (e longEvent) Write(p []byte) (int, error) { return e.x.Write(p) }

func (e longEvent) Close() error { return e.end(nil) }

// end sends the last of an event.
func (e *events) end(rest []byte) error {
	if _, err := e.x.Write(append(rest, "\n\n"...)); err != nil {
		return err
	}
	controller := http.NewResponseController(e.x)
	if err := controller.Flush(); err != nil {
		return err
	}
	// Over HTTP/2 a deadline ends the stream even if nothing is being written.
	return controller.SetWriteDeadline(time.Time{})
}

func (*events) syncs() <-chan wire.Message { return nil }

func (*events) close(error) {}
