package auth

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/lestrrat-go/jwx/v3/jwk"

	"github.com/tidemark-db/tidemark"
)

// maxWaiting keeps callers with made-up keys from taking up a node's --max-requests.
const maxWaiting = 128

var (
	errWithdrawn = tidemark.ErrUnauthorized.Errorf("the key that signed the token has been withdrawn")
	errNoKeys    = tidemark.ErrUnavailable.Errorf("the token's key is not known here, and the issuer's keys cannot be read just now: try again shortly")
)

// keyring holds an issuer's keys as they were last read. Once it runs, only run reads them, so callers cannot add to its pace.
type keyring struct {
	read      func(context.Context) ([]byte, error)
	published bool
	// interval is the most time between two readings, and pause the least.
	interval, pause time.Duration
	logger          *slog.Logger

	keys atomic.Pointer[map[string]*signingKey]
	// next is the reading that has yet to begin, and wanted asks for it early.
	next    atomic.Pointer[reading]
	wanted  chan struct{}
	waiting atomic.Int32
	// text is what keys were parsed from.
	text []byte
}

type signingKey struct {
	jwk.Key
	life     context.Context
	withdraw context.CancelCauseFunc
}

type reading struct {
	done chan struct{}
	err  error
}

func newKeyring(source string, isURL bool, logger *slog.Logger) (*keyring, error) {
	k := &keyring{published: isURL, logger: logger, wanted: make(chan struct{}, 1)}
	k.keys.Store(new(map[string]*signingKey))
	k.next.Store(&reading{done: make(chan struct{})})
	if isURL {
		k.read = func(ctx context.Context) ([]byte, error) { return fetchJWKS(ctx, source) }
		k.interval, k.pause = time.Minute, 2*time.Second
		// An issuer that is down must not keep a node from starting.
		k.wanted <- struct{}{}
		return k, nil
	}
	k.read = func(context.Context) ([]byte, error) { return readJWKS(source) }
	k.interval, k.pause = refreshInterval, 50*time.Millisecond
	if err := k.refresh(context.Background()); err != nil {
		return nil, err
	} else if len(k.current()) == 0 {
		return nil, errors.New("it holds no key for signatures")
	}
	return k, nil
}

func (k *keyring) current() map[string]*signingKey { return *k.keys.Load() }

func (k *keyring) run(ctx context.Context) {
	var failing bool
	for tick := time.Tick(k.interval); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		case <-k.wanted:
		}
		this := k.next.Swap(&reading{done: make(chan struct{})})
		this.err = k.refresh(ctx)
		if this.err != nil && !failing && ctx.Err() == nil {
			k.logger.Warn("cannot read --jwt-keys: keeping the previous keys", "keys", len(k.current()), "error", this.err)
		} else if this.err == nil && failing {
			k.logger.Info("--jwt-keys can be read again")
		}
		failing = this.err != nil
		close(this.done)
		select {
		case <-ctx.Done():
		case <-time.After(k.pause):
		}
	}
}

func (k *keyring) refresh(ctx context.Context) error {
	text, err := k.read(ctx)
	if err != nil || k.text != nil && bytes.Equal(text, k.text) {
		return err
	}
	parsed, skipped, err := parseJWKS(text, k.published)
	if err != nil {
		return err
	} else if skipped != nil {
		k.logger.Warn("some of --jwt-keys cannot be used", "error", skipped)
	}
	previous, keys := k.current(), map[string]*signingKey{}
	for name, key := range parsed {
		if keys[name] = previous[name]; keys[name] == nil {
			life, withdraw := context.WithCancelCause(context.Background())
			keys[name] = &signingKey{key, life, withdraw}
		}
	}
	k.keys.Store(&keys)
	k.text = text
	for name, key := range previous {
		if keys[name] == nil {
			key.withdraw(errWithdrawn)
		}
	}
	k.logger.Info("loaded --jwt-keys", "keys", len(keys))
	return nil
}

// awaitReading returns after a reading that began after the call, so that a key works from the moment it is published.
func (k *keyring) awaitReading(ctx context.Context) error {
	defer k.waiting.Add(-1)
	if k.waiting.Add(1) > maxWaiting {
		return errNoKeys
	}
	next := k.next.Load()
	select {
	case k.wanted <- struct{}{}:
	default:
	}
	select {
	case <-next.done:
		if next.err == nil {
			return nil
		}
	case <-ctx.Done():
	}
	return errNoKeys
}
