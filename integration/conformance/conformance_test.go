package conformance

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// subject is a client under test. Its first command is connect and its last close; others may overlap.
type subject interface {
	do(command) answer
}

// command is a call of a client. Op is connect, load, view, sync, put, delete, append, mirror, look or close.
type command struct {
	Op        string       `json:"op"`
	Key       string       `json:"key"`
	Keys      []string     `json:"keys,omitempty"`
	Value     string       `json:"value"`
	Before    tidemark.TID `json:"before,omitempty"`
	Cancelled bool         `json:"cancelled,omitempty"`

	Servers        []string `json:"servers,omitempty"`
	Token          string   `json:"token,omitempty"`
	TimeoutMS      int64    `json:"timeout,omitempty"`
	MaxStalenessMS int64    `json:"maxStaleness,omitempty"`
	Uncached       bool     `json:"uncached,omitempty"`
}

// answer is what a call gave.
type answer struct {
	// Found holds a key and its value for each that exists.
	Found [][2]string `json:"found"`
	Stale bool        `json:"stale"`
	// Error is the API's code, or "cancelled", and Detail the message.
	Error  string `json:"error"`
	Detail string `json:"detail"`
}

type scenario struct {
	Name string `json:"name"`
	// Heartbeat is the node's, if the case cannot wait for the default.
	Heartbeat string   `json:"heartbeat"`
	Steps     []string `json:"steps"`
}

func scenarios(t *testing.T) (all []scenario) {
	files, _ := filepath.Glob("cases/*.yaml")
	for _, file := range files {
		var some []scenario
		text, err := os.ReadFile(file)
		if err == nil {
			err = yaml.UnmarshalStrict(text, &some)
		}
		if err != nil {
			t.Fatalf("%s: %v", file, err)
		}
		all = append(all, some...)
	}
	if len(all) == 0 {
		t.Fatal("there are no cases")
	}
	return all
}

// replayed is how many transactions the nodes replay.
const replayed = 8

func nodeSettings(s *settings.Node) {
	s.Auth, s.InvalidationQueueSize, s.InvalidationAge = "token", replayed, 0
}

// store is a node, with a client that may do anything.
type store struct {
	testnode.Client
	database string
}

// stores lends each case a store to itself, since it may pack or restore it. Reusing them is much quicker than making one each time.
type stores struct {
	idle chan store
	// other is where cases move to. It is shared.
	other store
}

func newStores(t *testing.T, n int) *stores {
	start := func() store {
		node := testnode.New(t, nodeSettings)
		return store{node.As(node.NewToken(auth.Admin, "")), node.Database}
	}
	s := &stores{idle: make(chan store, n), other: start()}
	for range n {
		s.idle <- start()
	}
	return s
}

// each runs a subtest for each case, as many at a time as there are stores. They mostly wait, so -parallel would be too few.
func (s *stores) each(t *testing.T, cases []scenario, test func(*testing.T, scenario, *play)) {
	var running sync.WaitGroup
	defer running.Wait()
	for _, c := range cases {
		own := <-s.idle
		running.Go(func() {
			defer func() { s.idle <- own }()
			t.Run(c.Name, func(t *testing.T) { test(t, c, newPlay(t, c, own, s.other, strings.ToLower(rand.Text()[:8])+"/")) })
		})
	}
}

func TestClientsConform(t *testing.T) {
	cases, stores := scenarios(t), newStores(t, 8)
	inGo := func(*testing.T) func() subject { return func() subject { return new(goClient) } }
	var clients sync.WaitGroup
	defer clients.Wait()
	for _, client := range []struct {
		name string
		// start returns what makes a client for each case.
		start func(*testing.T) func() subject
		// noUpgrade has the proxy pass no websocket.
		noUpgrade bool
	}{
		{"go", inGo, false},
		{"go without websockets", inGo, true},
		{"typescript", startTypeScript, false},
		{"typescript without websockets", startTypeScript, true},
	} {
		clients.Go(func() {
			t.Run(client.name, func(t *testing.T) {
				newSubject := client.start(t)
				stores.each(t, cases, func(t *testing.T, c scenario, p *play) {
					p.proxy.change(func() { p.proxy.noUpgrade = client.noUpgrade })
					if err := p.run(c, newSubject()); err != nil {
						t.Error(err)
					}
				})
			})
		})
	}
}
