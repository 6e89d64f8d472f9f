package integration_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// model is the store as a list of everything ever committed. It forgets nothing: a pack only hides.
type model struct {
	t       *testing.T
	rng     *rand.Rand
	nodes   []*testnode.Node
	log     []modelEntry
	packTID tidemark.TID
}

// modelEntry maps each changed key to its value; "" is a deletion.
type modelEntry struct {
	tid    tidemark.TID
	values map[string]string
}

var modelKeys = []string{"a", "a/1", "a/2", "b", "b/1", "c"}

const forever = tidemark.TID(1 << 52)

func TestRandomOperationsAgreeWithAModel(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			a, b := twoNodes(t, lagging, replayLimits(1000, 0))
			m := &model{t: t, rng: rand.New(rand.NewPCG(seed, 0)), nodes: []*testnode.Node{a, b}}
			m.record(a.Put("a", "first"), map[string]string{"a": "first"})
			steps := []func(){m.commit, m.commit, m.prepare, m.undo, m.load, m.load, m.load, m.loadMany, m.list, m.replay}
			for i := 1; i <= 500 && !t.Failed(); i++ {
				if steps[m.rng.IntN(len(steps))](); i%90 == 0 {
					m.pack()
				}
			}
		})
	}
}

func (m *model) node() *testnode.Node { return m.nodes[m.rng.IntN(2)] }
func (m *model) key() string          { return modelKeys[m.rng.IntN(len(modelKeys))] }
func (m *model) last() tidemark.TID   { return m.log[len(m.log)-1].tid }

// recent favours the end of the log.
func (m *model) recent() modelEntry {
	return m.log[len(m.log)-1-m.rng.IntN(1+m.rng.IntN(min(len(m.log), 25)))]
}

func (m *model) bound() tidemark.TID {
	return []tidemark.TID{forever, m.recent().tid, m.recent().tid + 1}[m.rng.IntN(3)]
}

func (m *model) record(tid tidemark.TID, values map[string]string) {
	equal(m.t, "tids increase", len(m.log) == 0 || tid > m.last(), true)
	m.log = append(m.log, modelEntry{tid, values})
}

func (m *model) at(key string, before tidemark.TID) (tid, next tidemark.TID, value string) {
	for _, entry := range m.log {
		if v, changed := entry.values[key]; changed && entry.tid < before {
			tid, value = entry.tid, v
		} else if changed && next == 0 {
			next = entry.tid
		}
	}
	if value == "" && tid < m.packTID {
		tid = 0
	}
	return tid, next, value
}

// transaction makes up a commit, some of whose conditions are out of date.
func (m *model) transaction() (body string, values map[string]string, conflicts bool) {
	condition := func(key string) *tidemark.TID {
		seen, _, was := m.at(key, []tidemark.TID{forever, forever, m.recent().tid}[m.rng.IntN(3)])
		now, _, is := m.at(key, forever)
		if was == "" {
			seen = 0
		}
		conflicts = conflicts || (is == "") != (was == "") || is != "" && seen != now
		return &seen
	}
	var c wire.Commit
	values = map[string]string{}
	for _, i := range m.rng.Perm(len(modelKeys))[:1+m.rng.IntN(3)] {
		w := wire.Write{Key: tidemark.Key(modelKeys[i]), Delete: m.rng.IntN(4) == 0}
		if values[modelKeys[i]] = ""; !w.Delete {
			w.Text = new(fmt.Sprint(m.rng.Uint32()))
			values[modelKeys[i]] = *w.Text
		}
		if m.rng.IntN(3) == 0 {
			w.IfTID = condition(modelKeys[i])
		}
		c.Writes = append(c.Writes, w)
	}
	if key := m.key(); m.rng.IntN(2) == 0 {
		c.Reads = []wire.Read{{Key: tidemark.Key(key), TID: condition(key)}}
	}
	return toJSON(c), values, conflicts
}

func (m *model) commit() {
	body, values, conflicts := m.transaction()
	if reply := m.node().Post("/v1/commit", body); conflicts {
		reply.WantError(409, tidemark.ErrConflict)
	} else {
		m.record(reply.TID(), values)
	}
}

func (m *model) prepare() {
	body, values, conflicts := m.transaction()
	if conflicts {
		m.node().Post("/v1/prepared", body).WantError(409, tidemark.ErrConflict)
		return
	}
	voted := vote(m.node().Client, body)
	if m.load(); m.rng.IntN(3) == 0 {
		m.node().Do("DELETE", voted, "").Want(200)
	} else {
		m.record(m.node().Post(voted+"/commit", "").TID(), values)
	}
}

func (m *model) undo() {
	undone, values, conflicts := m.recent(), map[string]string{}, false
	for key := range undone.values {
		_, _, values[key] = m.at(key, undone.tid)
		_, _, present := m.at(key, forever)
		conflicts = conflicts || present != undone.values[key]
	}
	switch reply := m.node().Post("/v1/transactions/"+undone.tid.String()+"/undo", ""); {
	case undone.tid < m.packTID:
		reply.WantError(410, tidemark.ErrPacked)
	case conflicts:
		reply.WantError(409, tidemark.ErrConflict)
	default:
		m.record(reply.TID(), values)
	}
}

// packed checks the refusal of a read, if one is due.
func (m *model) packed(before tidemark.TID, reply testnode.Reply) bool {
	if before < m.packTID {
		reply.WantError(410, tidemark.ErrPacked)
	}
	return before < m.packTID
}

func (m *model) load() {
	key, before := m.key(), m.bound()
	reply := m.node().Get(testnode.Object(key) + "?before=" + before.String())
	if m.packed(before, reply) {
		return
	}
	tid, next, value := m.at(key, before)
	equal(m.t, "tid, next tid and as_of", []tidemark.TID{reply.HeaderTID(wire.HeaderTID), reply.HeaderTID(wire.HeaderNextTID), reply.HeaderTID(wire.HeaderAsOf)},
		[]tidemark.TID{tid, next, m.last()})
	if value == "" {
		reply.Want(404)
	} else {
		reply.WantValue(value)
	}
}

func (m *model) loadMany() {
	before := m.bound()
	reply := m.node().Post("/v1/load", fmt.Sprintf(`{"keys":%s,"before":%d}`, toJSON(modelKeys), before))
	if m.packed(before, reply) {
		return
	}
	objects := testnode.Decode[wire.Loaded](reply).Objects
	for i, key := range modelKeys {
		equal(m.t, key, fmt.Sprint(objects[i].TID, objects[i].NextTID, string(objects[i].Value)), fmt.Sprint(m.at(key, before)))
	}
}

func (m *model) list() {
	prefix, before := []string{"", "a", "b/"}[m.rng.IntN(3)], m.bound()
	reply := m.node().Get("/v1/objects?prefix=" + prefix + "&before=" + before.String())
	if m.packed(before, reply) {
		return
	}
	var got, want []string
	for _, r := range testnode.Decode[wire.Listing](reply).Objects {
		got = append(got, fmt.Sprint(string(r.Key), r.TID, r.NextTID))
	}
	for _, key := range modelKeys {
		if tid, next, value := m.at(key, before); value != "" && strings.HasPrefix(key, prefix) {
			want = append(want, fmt.Sprint(key, tid, next))
		}
	}
	equal(m.t, "listing", got, want)
}

func (m *model) replay() {
	cursor := m.recent().tid
	missed := slices.DeleteFunc(slices.Clone(m.log), func(e modelEntry) bool { return e.tid <= cursor })
	if len(missed) > 0 && missed[0].tid < m.packTID {
		equal(m.t, "reason", m.node().Get(since(cursor)).WantError(410, tidemark.ErrVerifyRequired).Reason, tidemark.ReasonPacked)
		return
	}
	for more := true; more && !m.t.Failed(); {
		page := testnode.Decode[wire.Replay](m.node().Get(since(cursor) + "&limit=3"))
		for _, got := range page.Transactions {
			equal(m.t, "tid and changes", fmt.Sprint(got.TID, len(got.Changes)), fmt.Sprint(missed[0].tid, len(missed[0].values)))
			for _, change := range got.Changes {
				value, changed := missed[0].values[string(change.Key)]
				equal(m.t, "change", changed && change.Deleted == (value == ""), true)
			}
			missed = missed[1:]
		}
		cursor, more = page.LastTID, page.More
	}
	equal(m.t, "not replayed", len(missed), 0)
}

func (m *model) pack() {
	kept := func() (n int) {
		for _, entry := range m.log {
			for key := range entry.values {
				if tid, _, _ := m.at(key, m.packTID); entry.tid >= m.packTID || tid == entry.tid {
					n++
				}
			}
		}
		return n
	}
	before, had := m.bound(), kept()
	m.packTID = max(m.packTID, min(before, m.last()+1))
	for _, dry := range []bool{true, false} {
		report := testnode.Decode[tidemark.PackReport](m.node().Post("/v1/pack", fmt.Sprintf(`{"before":%d,"dry_run":%t}`, before, dry)))
		equal(m.t, "pack tid and revisions", fmt.Sprint(report.PackTID, report.Revisions), fmt.Sprint(m.packTID, had-kept()))
	}
	equal(m.t, "revisions stored", count(m.t, m.nodes[0].Database, "revisions"), kept())
}
