package client

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"time"

	fast "github.com/go-json-experiment/json"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// polls continues a brief stream with long-polls, for a proxy that passes on only whole replies.
type polls struct {
	endpoint endpoint
	stream   *stream
	query    url.Values
	// caughtUp tells that the brief stream's last message was a bookmark, and begun that it has ended.
	caughtUp, begun bool
	ready           []wire.Message
}

// follow passes on what was read from the brief stream, and takes over at its end.
func (p *polls) follow(m wire.Message, err error) (wire.Message, error) {
	if errors.Is(err, io.EOF) && p.caughtUp {
		p.begun = true
		p.query.Del("snapshot")
		p.query.Set("store_id", p.stream.hello.StoreID)
		p.query.Set("wait", min(time.Duration(p.stream.hello.HeartbeatMS)*time.Millisecond, time.Minute).String())
		return p.next()
	}
	if p.caughtUp = m.Type == wire.TypeBookmark && m.TID != nil && p.stream.hello.Greeting != nil; p.caughtUp {
		p.query.Set("since", m.TID.String())
	}
	return m, err
}

func (p *polls) next() (m wire.Message, err error) {
	if len(p.ready) == 0 {
		if p.ready, err = p.fetch(); err != nil {
			return m, err
		}
	}
	m, p.ready = p.ready[0], p.ready[1:]
	return m, nil
}

func (p *polls) fetch() ([]wire.Message, error) {
	response, err := p.endpoint.get(p.stream.life, p.endpoint.web, p.endpoint.url+"/v1/invalidations?"+p.query.Encode())
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		err := problem(response)
		if refusal, ok := errors.AsType[*tidemark.Error](err); ok && refusal.Code == tidemark.ErrVerifyRequired {
			return []wire.Message{{Type: wire.TypeReset, Reason: refusal.Reason, LastTID: refusal.LastTID}}, nil
		}
		return nil, err
	}
	var page wire.Replay
	if err := fast.UnmarshalRead(p.stream.bounded(arrivals{response.Body, &p.stream.heard}), &page); err != nil {
		return nil, err
	} else if page.Source == "" {
		return nil, foreign(response)
	} else if p.stream.outranks(page.ReadOnly) {
		return nil, errTurnedReadOnly
	}
	p.query.Set("since", page.LastTID.String())
	return []wire.Message{{Type: wire.TypeInvalidate, Transactions: page.Transactions}, {Type: wire.TypeBookmark, TID: &page.LastTID}}, nil
}
