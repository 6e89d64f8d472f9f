package client

import (
	"cmp"
	"time"
)

// press looks into a request that has no reply yet, and gives up on it once that is due.
func (x *exchange) press() error {
	c, newest, chosen := x.client, x.open[len(x.open)-1], x.chosen.Load()
	if x.source != nil && x.source.reading.Load() {
		x.moved.mark()
	}
	silent := now() - max(x.firstSent, x.moved.get())
	s := cmp.Or(chosen, newest).session
	current, since := s, max(x.began, x.moved.get())
	if !x.pinned {
		current = cmp.Or(c.currentSession(), s)
	}
	// A link over which a new session has been opened is not choked.
	if current == s {
		since += x.travel()
	}
	if silent >= c.patience && c.outlasted(s, since, x.slow) {
		return silentFor(s.url, c.silence)
	}
	switch {
	case chosen != nil:
		// Its node may have hung after asking for the body, or a proxy may have asked in its place.
		overdue := x.drained.Load() && silent > max(x.travel(), transit(len(x.data), fairLink))<<min(x.resent, 4)+x.pause(s)
		if !x.once && (current != s && silent >= c.patience || overdue) {
			x.resent++
			x.drained.Store(false)
			x.chosen.Store(nil)
			x.send(current)
		}
	case current != s && silent >= c.patience:
		x.send(current)
	case now()-newest.sentAt >= max(x.pause(s), x.travel()):
		if x.sent > 1 {
			// A balancer of connections may have tied the idle ones to the hung node too.
			current.web.CloseIdleConnections()
		}
		x.send(current)
	}
	return nil
}

// pause is how long the newest copy gets before another follows. Behind a balancer with a hung
// node each copy is a toss of a coin, so they come quickly while they are seen to help. Otherwise
// they only add to the load: they come ever less often, and later where answers have been slow.
func (x *exchange) pause(s *session) time.Duration {
	c := x.client
	least, steady := c.patience, mostCopies
	if at := c.rescued.get(); at > 0 && now()-at < c.silence {
		least, steady = c.patience/4, 5*mostCopies
	} else if x.costly {
		least, steady = c.silence/4, 1
	}
	// A tick comes a little before the time that it is due.
	pause := max(least-c.patience/8, min(2*time.Duration(s.latency.Load()), c.silence/4))
	return min(pause<<min(max(x.sent-steady, 0), 8), c.silence/2)
}

// Rates in bytes a second, and how much the buffers before a slow link are taken to hold.
const (
	slowLink = 16 << 10
	fairLink = 256 << 10
	buffered = 256 << 10
)

func transit(size, rate int) time.Duration {
	return time.Duration(size) * time.Second / time.Duration(rate)
}

// travel is how long what has been handed to the network may still be on its way, and holding up all else.
func (x *exchange) travel() time.Duration {
	switch {
	case x.isHeavy() && (!x.asked.Load() || x.chosen.Load() == nil):
		return 0
	case x.source != nil:
		return transit(int(min(x.source.read.Load(), buffered)), slowLink)
	}
	return transit(min(len(x.data), buffered), slowLink)
}

// outlasted has the session examined, and reports whether a silence has lasted too long.
func (c *Client) outlasted(s *session, since time.Duration, slow bool) bool {
	if s.suspect(); slow {
		if since = max(since, s.answered.get()); now()-since > c.silence/4 && s.probing.CompareAndSwap(false, true) {
			c.spawn(func() {
				_, _ = c.begin(s).status(c.life, nil)
				s.probing.Store(false)
			})
		}
	}
	return now()-since >= c.silence
}
