package httpapi

import (
	"context"
	"net/http"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// events is a stream as server-sent events. They have no names, so that an
// EventSource's onmessage sees them all.
type events struct{ x *exchange }

func (x *exchange) openEvents(ctx context.Context) (context.Context, transport, error) {
	x.Header().Set("Content-Type", "text/event-stream")
	x.Header().Set("X-Accel-Buffering", "no")
	x.WriteHeader(http.StatusOK)
	return ctx, events{x}, nil
}

func (e events) send(message []byte, tid *tidemark.TID) error {
	event := make([]byte, 0, len(message)+40)
	if tid != nil {
		event = append(event, "id: "+tid.String()+"\n"...)
	}
	event = append(append(append(event, "data: "...), message...), "\n\n"...)
	if _, err := e.x.Write(event); err != nil {
		return err
	}
	controller := http.NewResponseController(e.x)
	if err := controller.Flush(); err != nil {
		return err
	}
	// Over HTTP/2 a deadline ends the stream even if nothing is being written.
	return controller.SetWriteDeadline(time.Time{})
}

func (events) syncs() <-chan wire.Message { return nil }

func (events) close(error) {}
