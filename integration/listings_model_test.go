package integration_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// treeModel keeps every state of a store whole.
type treeModel struct {
	t      *testing.T
	random *rand.Rand
	nodes  []*testnode.Node
	// pieces are what keys, bounds and delimiters are made of.
	pieces []string
	states []treeState
}

type treeState struct {
	tid    tidemark.TID
	values map[string]string
}

type keyRange struct{ prefix, start, end string }

func (r keyRange) has(key string) bool {
	return strings.HasPrefix(key, r.prefix) && key >= r.start && (r.end == "" || key < r.end)
}

func (r keyRange) query() string {
	return url.Values{"prefix": {r.prefix}, "start": {r.start}, "end": {r.end}}.Encode()
}

func (s treeState) keys(r keyRange) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.values)), func(key string) bool { return !r.has(key) })
}

func TestListingsUsageDeletesAndRevertsAgreeWithAModel(t *testing.T) {
	t.Parallel()
	// Each set has neighbours in byte order, or characters whose successor is awkward: there is none, or it is longer, or no character.
	for seed, pieces := range [][]string{
		{"/", "0", "a", ":", "::", "%"},
		{"/", "é", "ê", "\u07ff", "\ud7ff", "\ue000", "~"},
		{"/", "a", "\U0010FFFF", "\U0010FFFE", "\uffff"},
	} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			a, b := twoNodes(t)
			m := &treeModel{t, rand.New(rand.NewPCG(uint64(seed), 0)), []*testnode.Node{a, b}, pieces, []treeState{{values: map[string]string{}}}}
			steps := []func(){m.write, m.write, m.list, m.list, m.list, m.list, m.list, m.usage, m.delete, m.revert, m.guard}
			for i := 0; i < 250 && !t.Failed(); i++ {
				steps[m.random.IntN(len(steps))]()
			}
		})
	}
}

func (m *treeModel) node() testnode.Client { return m.nodes[m.random.IntN(len(m.nodes))].Client }
func (m *treeModel) now() treeState        { return m.states[len(m.states)-1] }
func (m *treeModel) past() treeState {
	return m.states[max(0, len(m.states)-1-m.random.IntN(12))]
}

func (m *treeModel) text(least, most int) (text string) {
	for range least + m.random.IntN(most-least+1) {
		text += m.pieces[m.random.IntN(len(m.pieces))]
	}
	return text
}

// keyRange has a prefix of at least so many pieces, and bounds that are absent, inside it or anywhere.
func (m *treeModel) keyRange(least int) keyRange {
	prefix := m.text(least, 1+m.random.IntN(4)/3)
	bound := func() string { return []string{"", "", prefix + m.text(0, 2), m.text(1, 2)}[m.random.IntN(4)] }
	return keyRange{prefix, bound(), bound()}
}

// when picks the present or the past, and gives the parameter that asks for it.
func (m *treeModel) when() (treeState, string) {
	if s := m.past(); m.random.IntN(3) == 0 {
		return s, fmt.Sprint("&before=", s.tid+1)
	}
	return m.now(), ""
}

// record takes the answer to a write, which has a new tid only if it changed something.
func (m *treeModel) record(what string, tid tidemark.TID, changed bool, values map[string]string) {
	equal(m.t, what+" has a new tid", tid != m.now().tid, changed)
	if changed {
		m.states = append(m.states, treeState{tid, values})
	}
}

// without returns the present values outside a range.
func (m *treeModel) without(r keyRange) map[string]string {
	values := maps.Clone(m.now().values)
	maps.DeleteFunc(values, func(key, _ string) bool { return r.has(key) })
	return values
}

func (m *treeModel) write() {
	values, commit := maps.Clone(m.now().values), wire.Commit{}
	for range 1 + m.random.IntN(12) {
		key, value := tidemark.Key(m.text(1, 4)), m.text(0, 1)
		if !slices.ContainsFunc(commit.Writes, func(w wire.Write) bool { return w.Key == key }) {
			commit.Writes = append(commit.Writes, wire.Write{Key: key, Text: &value})
		}
	}
	if prefix := m.text(1, 2); m.random.IntN(4) == 0 {
		values, commit.Writes = m.without(keyRange{prefix: prefix}), append(commit.Writes, wire.Write{Prefix: &prefix, Delete: true})
	}
	for _, w := range commit.Writes {
		if w.Text != nil {
			values[string(w.Key)] = *w.Text
		}
	}
	m.record(toJSON(commit), m.node().Post("/v1/commit", toJSON(commit)).TID(), true, values)
}

func (m *treeModel) delete() {
	r := m.keyRange(1)
	got, want := testnode.Decode[wire.Deleted](m.node().Do("DELETE", "/v1/objects?"+r.query(), "")), len(m.now().keys(r))
	equal(m.t, "deleted by "+r.query(), got.Deleted, want)
	m.record("deleting "+r.query(), got.TID, want > 0, m.without(r))
}

func (m *treeModel) revert() {
	r, past := keyRange{prefix: m.text(0, 2)}, m.past()
	values, want := m.without(r), map[string]bool{}
	for _, key := range m.now().keys(r) {
		want[key] = true
	}
	for _, key := range past.keys(r) {
		values[key], want[key] = past.values[key], false
		if value, live := m.now().values[key]; live && value == values[key] {
			delete(want, key)
		}
	}
	request, got := fmt.Sprintf(`{"prefix":%s,"before":%d`, toJSON(r.prefix), past.tid+1), map[string]bool{}
	for _, change := range revert(m.node(), request+`,"dry_run":true}`).Changes {
		got[string(change.Key)] = change.Deleted
	}
	equal(m.t, "changes of "+request, got, want)
	reverted := revert(m.node(), request+"}")
	equal(m.t, "changed by "+request, reverted.Changed, len(want))
	m.record(request, reverted.TID, len(want) > 0, values)
}

// guard checks a range against the log.
func (m *treeModel) guard() {
	r, asOf, want := m.keyRange(0), m.past().tid, 200
	for _, entry := range testnode.Decode[wire.Log](m.node().Get(fmt.Sprint("/v1/transactions?since=", asOf))).Transactions {
		if slices.ContainsFunc(entry.Changes, func(c tidemark.Change) bool { return r.has(string(c.Key)) }) {
			want = 409
		}
	}
	body := toJSON(wire.Commit{Ranges: []wire.Range{{Prefix: &r.prefix, Start: r.start, End: r.end, AsOf: &asOf}}})
	equal(m.t, body, m.node().Post("/v1/commit", body).Status, want)
}

func (m *treeModel) usage() {
	r, want := m.keyRange(0), wire.Usage{AsOf: m.now().tid}
	s, before := m.when()
	for _, key := range s.keys(r) {
		want.Keys, want.Size = want.Keys+1, want.Size+int64(len(s.values[key]))
	}
	equal(m.t, "usage of "+r.query()+before, testnode.Decode[wire.Usage](m.node().Get("/v1/usage?"+r.query()+before)), want)
}

// treeEntry is an object or a prefix of a listing.
type treeEntry struct{ name, shown string }

func (s treeState) entries(r keyRange, delimiter string, withValues bool) (all []treeEntry) {
	for _, key := range s.keys(r) {
		switch name, _, rolledUp := strings.Cut(key[len(r.prefix):], delimiter); {
		case rolledUp && delimiter != "":
			all = append(all, treeEntry{r.prefix + name + delimiter, "prefix"})
		case withValues:
			all = append(all, treeEntry{key, key + "=" + s.values[key]})
		default:
			all = append(all, treeEntry{key, key})
		}
	}
	return slices.Compact(all)
}

func (m *treeModel) list() {
	r, delimiter, withValues, asOf := m.keyRange(0), m.text(0, 1+m.random.IntN(4)/3), m.random.IntN(2) == 0, m.now().tid
	s, before := m.when()
	want, order, sign := s.entries(r, delimiter, withValues), "asc", 1
	if m.random.IntN(2) == 0 {
		order, sign = "desc", -1
		slices.Reverse(want)
	}
	limit := 1 + m.random.IntN(3) + len(want)/6
	query := fmt.Sprintf("%s%s&order=%s&values=%t&limit=%d", r.query(), before, order, withValues, limit)
	if delimiter != "" {
		query += "&delimiter=" + url.QueryEscape(delimiter)
	}
	inOrder := func(a, b treeEntry) int { return sign * strings.Compare(a.name, b.name) }
	meanwhile := []func(){m.write, m.delete, func() {}, func() {}}
	var got []treeEntry
	for _, page := range listPages(m.node(), query, func() { meanwhile[m.random.IntN(len(meanwhile))]() }) {
		var objects, prefixes []treeEntry
		for _, o := range page.Objects {
			objects = append(objects, treeEntry{string(o.Key), describeListed(o)})
		}
		for _, prefix := range page.Prefixes {
			prefixes = append(prefixes, treeEntry{prefix, "prefix"})
		}
		if page.AsOf != asOf || len(objects)+len(prefixes) > limit || (page.Prefixes != nil) != (delimiter != "") ||
			!slices.IsSortedFunc(objects, inOrder) || !slices.IsSortedFunc(prefixes, inOrder) {
			m.t.Errorf("%s, as of %d, has the page %s", query, asOf, toJSON(page))
		}
		got = append(got, slices.SortedFunc(slices.Values(append(objects, prefixes...)), inOrder)...)
	}
	equal(m.t, query, fmt.Sprintf("%+q", got), fmt.Sprintf("%+q", want))
}
