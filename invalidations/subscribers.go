package invalidations

import "github.com/tidemark-db/tidemark"

// subscribers indexes subscriptions by what they wait for, so that a commit costs
// nothing for those it does not concern.
type subscribers struct {
	all    map[*Subscription]struct{}
	topics map[topic]*audience
	// lengths counts the topics by the length of their prefix.
	lengths map[int]int
}

type topic struct {
	space  tidemark.Space
	prefix string
}

type audience struct {
	members map[*Subscription]struct{}
	// wokenAfter marks the last wake that went through members.
	wokenAfter tidemark.TID
}

func (f Filter) topics(yield func(topic) bool) {
	for _, space := range f.Spaces {
		for _, prefix := range f.Prefixes {
			if !yield(topic{space, prefix}) {
				return
			}
		}
		// A longer key wakes the subscription for nothing.
		for _, key := range f.Keys {
			if !yield(topic{space, string(key)}) {
				return
			}
		}
	}
}

func (s *subscribers) add(sub *Subscription) {
	if s.all == nil {
		*s = subscribers{all: map[*Subscription]struct{}{}, topics: map[topic]*audience{}, lengths: map[int]int{}}
	}
	s.all[sub] = struct{}{}
	for t := range sub.filter.topics {
		if s.topics[t] == nil {
			s.topics[t] = &audience{members: map[*Subscription]struct{}{}, wokenAfter: -1}
			s.lengths[len(t.prefix)]++
		}
		s.topics[t].members[sub] = struct{}{}
	}
}

func (s *subscribers) remove(sub *Subscription) {
	delete(s.all, sub)
	for t := range sub.filter.topics {
		a := s.topics[t]
		if a == nil {
			continue
		}
		if delete(a.members, sub); len(a.members) > 0 {
			continue
		}
		delete(s.topics, t)
		if s.lengths[len(t.prefix)]--; s.lengths[len(t.prefix)] == 0 {
			delete(s.lengths, len(t.prefix))
		}
	}
}

// wake rouses the parked subscriptions that the transactions after a tid concern.
func (s *subscribers) wake(after tidemark.TID, news []tidemark.Transaction) {
	for length := range s.lengths {
		for _, t := range news {
			for _, change := range t.Changes {
				if length > len(change.Key) {
					continue
				}
				a := s.topics[topic{change.Space, string(change.Key[:length])}]
				if a == nil || a.wokenAfter == after {
					continue
				}
				a.wokenAfter = after
				for sub := range a.members {
					sub.unpark(after)
				}
			}
		}
	}
}

// end fails every subscription.
func (s *subscribers) end(err error) {
	for sub := range s.all {
		sub.err = err
		sub.signal()
	}
	*s = subscribers{}
}
