package pg

import (
	"context"
	"net"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"
)

// sockets knows every open connection to the database. When the database goes
// silent, closing them fails all work in flight at once instead of each piece
// at its own timeout.
type sockets struct {
	mu   sync.Mutex // guards open
	open map[*socket]struct{}
}

type socket struct {
	net.Conn
	owner *sockets
}

func (s *sockets) track(dial pgconn.DialFunc) pgconn.DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		tracked := &socket{Conn: conn, owner: s}
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.open == nil {
			s.open = map[*socket]struct{}{}
		}
		s.open[tracked] = struct{}{}
		return tracked, nil
	}
}

func (s *sockets) closeAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for tracked := range s.open {
		_ = tracked.Conn.Close()
	}
	clear(s.open)
}

func (s *socket) Close() error {
	s.owner.mu.Lock()
	delete(s.owner.open, s)
	s.owner.mu.Unlock()
	return s.Conn.Close()
}
