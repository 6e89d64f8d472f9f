package faults_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/tidemark-db/tidemark"
)

// write is an attempt to write a value that no other attempt has. With no tid it
// failed, or if unknown may have.
type write struct {
	key, value string
	// ifTID, unless zero, is the revision that it may replace.
	tid, ifTID tidemark.TID
	unknown    bool
	call, done int64
}

// read is an answer: the key's revision strictly before a tid. If linearizable, it was a read of the present.
type read struct {
	key, value   string
	tid, before  tidemark.TID
	linearizable bool
	call, done   int64
}

type revision struct {
	tid        tidemark.TID
	key, value string
	// made is when, by the machine's own clock.
	made time.Time
}

// history is what the users saw during one epoch, beside what the database recorded.
type history struct {
	log           []revision
	writes        []write
	reads, cached []read
	streams       [][]tidemark.TID
	// promises are those of earlier epochs too.
	promises []promise
	// initial is each key's revision when the epoch began.
	initial map[string]revision
}

// The guarantees.
var (
	errLinearizable = errors.New("reads and writes are not linearizable")
	errDurable      = errors.New("a commit is not in the log exactly as often as its answer said")
	errCondition    = errors.New("a conditional write replaced another revision than it named")
	errStream       = errors.New("a stream differs from the log")
	errSnapshot     = errors.New("a read differs from the log")
	errCache        = errors.New("a synced client served a superseded revision")
	errTraffic      = errors.New("too little traffic to prove anything")
)

func (h history) check() error {
	return errors.Join(h.checkTraffic(), h.checkDurable(), h.checkConditions(), h.checkStreams(), h.checkSnapshots(), h.checkCaches(),
		h.checkLinearizable(), h.checkFences(), h.checkPromises())
}

func (h history) checkTraffic() error {
	if min(len(h.log), len(h.reads), len(h.cached), len(h.streams)) == 0 {
		return fmt.Errorf("%w: %d commits, %d reads, %d through caches", errTraffic, len(h.log), len(h.reads), len(h.cached))
	}
	return nil
}

func (h history) logged() map[string][]tidemark.TID {
	tids := map[string][]tidemark.TID{}
	for _, r := range h.log {
		tids[r.value] = append(tids[r.value], r.tid)
	}
	return tids
}

func (h history) checkDurable() error {
	logged := h.logged()
	for _, w := range h.writes {
		tids := logged[w.value]
		if w.tid != 0 && !slices.Equal(tids, []tidemark.TID{w.tid}) || w.tid == 0 && !w.unknown && len(tids) > 0 || len(tids) > 1 {
			return fmt.Errorf("%w: %+v is at %v", errDurable, w, tids)
		}
	}
	return nil
}

func (h history) checkConditions() error {
	logged, at := h.logged(), h.model()
	for _, w := range h.writes {
		for _, tid := range logged[w.value] {
			if replaced := at(w.key, tid); w.ifTID != 0 && replaced.tid != w.ifTID {
				return fmt.Errorf("%w: %+v replaced %+v", errCondition, w, replaced)
			}
		}
	}
	return nil
}

func (h history) checkStreams() error {
	transactions := slices.CompactFunc(slices.Clone(h.log), func(a, b revision) bool { return a.tid == b.tid })
	for i, stream := range h.streams {
		if !slices.EqualFunc(stream, transactions, func(tid tidemark.TID, r revision) bool { return tid == r.tid }) {
			return fmt.Errorf("%w: stream %d has %d transactions, the log %d", errStream, i, len(stream), len(transactions))
		}
	}
	return nil
}

// model returns a function that finds a key's revision before a tid.
func (h history) model() func(key string, before tidemark.TID) revision {
	byKey := map[string][]revision{}
	for _, r := range h.log {
		byKey[r.key] = append(byKey[r.key], r)
	}
	return func(key string, before tidemark.TID) revision {
		if at, _ := slices.BinarySearchFunc(byKey[key], before, func(r revision, tid tidemark.TID) int { return int(r.tid - tid) }); at > 0 {
			return byKey[key][at-1]
		}
		return h.initial[key]
	}
}

func (h history) checkSnapshots() error {
	at := h.model()
	for _, r := range h.reads {
		if want := at(r.key, r.before); r.tid != want.tid || r.value != want.value {
			return fmt.Errorf("%w: %+v, want %+v", errSnapshot, r, want)
		}
	}
	return nil
}

// checkCaches takes before as one past the client's cursor after its sync.
func (h history) checkCaches() error {
	at := h.model()
	for _, r := range h.cached {
		if own := at(r.key, r.tid+1); r.tid < at(r.key, r.before).tid || own.tid != r.tid || own.value != r.value {
			return fmt.Errorf("%w: %+v", errCache, r)
		}
	}
	return nil
}

type step struct {
	isWrite bool
	value   string
}

// checkLinearizable treats each key as a register. A write of unknown outcome may
// take effect at any time after its call, if the log says that it did at all.
func (h history) checkLinearizable() error {
	logged, byKey := h.logged(), map[string][]porcupine.Operation{}
	for _, w := range h.writes {
		if w.unknown {
			w.done = math.MaxInt64
		}
		if len(logged[w.value]) > 0 {
			byKey[w.key] = append(byKey[w.key], porcupine.Operation{Input: step{true, w.value}, Call: w.call, Return: w.done})
		}
	}
	for _, r := range slices.Concat(h.reads, h.cached) {
		if r.linearizable {
			byKey[r.key] = append(byKey[r.key], porcupine.Operation{Input: step{false, r.value}, Call: r.call, Return: r.done})
		}
	}
	for key, operations := range byKey {
		register := porcupine.Model{
			Init: func() any { return h.initial[key].value },
			Step: func(state, input, _ any) (bool, any) {
				s := input.(step)
				return s.isWrite || s.value == state, s.value
			},
		}
		if result := porcupine.CheckOperationsTimeout(register, operations, time.Minute); result != porcupine.Ok {
			return fmt.Errorf("%w: key %s: %s", errLinearizable, key, result)
		}
	}
	return nil
}

func TestEachCheckerRejectsABrokenHistory(t *testing.T) {
	for want, damage := range map[error]func(*history){
		nil:             func(*history) {},
		errTraffic:      func(h *history) { h.cached = nil },
		errDurable:      func(h *history) { h.writes[1].tid = 0 },
		errCondition:    func(h *history) { h.writes[1].ifTID = 7 },
		errStream:       func(h *history) { h.streams[0] = []tidemark.TID{2} },
		errSnapshot:     func(h *history) { h.reads[0].before = 3 },
		errCache:        func(h *history) { h.cached[0].before = 3 },
		errLinearizable: func(h *history) { h.reads[0].call, h.reads[0].done = 50, 60 },
		errFenced:       func(h *history) { h.log[3].value = "2 stale" },
		errEarly:        func(h *history) { h.promises[0].until = time.Unix(6, 0) },
	} {
		h := history{
			log: []revision{{tid: 1, key: "k", value: "a"}, {tid: 2, key: "k", value: "b"}, {tid: 3, key: "lock"},
				{tid: 4, key: "guarded", value: "3 x"}, {tid: 5, key: "lock", made: time.Unix(5, 0)}},
			promises: []promise{{"lock", 3, time.Unix(5, 0)}},
			writes:   []write{{key: "k", value: "a", unknown: true, call: 1, done: 2}, {key: "k", value: "b", tid: 2, ifTID: 1, call: 30, done: 40}},
			reads:    []read{{"k", "a", 1, 2, true, 10, 20}, {"k", "b", 2, 3, true, 70, 80}},
			cached:   []read{{"k", "a", 1, 2, true, 21, 22}},
			streams:  [][]tidemark.TID{{1, 2, 3, 4, 5}},
		}
		if damage(&h); !errors.Is(h.check(), want) {
			t.Errorf("got %v, want %v", h.check(), want)
		}
	}
}
