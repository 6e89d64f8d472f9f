package conformance

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
	"github.com/tidemark-db/tidemark/pg"
)

// play is one case being run against one client.
type play struct {
	t            *testing.T
	store, other store
	proxy        *proxy
	client       subject
	// prefix begins each of the case's keys.
	prefix string
	marks  map[string]tidemark.TID
	// begun yields the outcome of the call in the background.
	begun chan outcome
}

func newPlay(t *testing.T, c scenario, own, other store, prefix string) *play {
	p := &play{t: t, other: other, prefix: prefix, marks: map[string]tidemark.TID{}, begun: make(chan outcome, 1)}
	if c.Heartbeat != "" {
		own.URL = testnode.Start(t, own.database, nodeSettings, func(s *settings.Node) { s.HeartbeatInterval = must(time.ParseDuration(c.Heartbeat)) }).URL
	}
	p.store, p.proxy = p.reporting(own), newProxy(t, own.URL)
	return p
}

// reporting has a store's failures count against this case.
func (p *play) reporting(s store) store {
	return store{testnode.Dial(p.t, s.URL).As(s.Token), s.database}
}

// must is for what only a mistake in a case can make fail.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// run returns the first step at which the client does not conform.
func (p *play) run(c scenario, client subject) error {
	p.client = client
	defer p.call(command{Op: "close"})
	for i, step := range c.Steps {
		if err := p.step(step); err != nil {
			return fmt.Errorf("step %d, %q: %w", i+1, step, err)
		}
	}
	return nil
}

func (p *play) step(step string) error {
	calls, expected, judged := strings.Cut(step, " => ")
	if words := strings.Fields(calls); !judged {
		if handled, err := p.arrange(words[0], words[1:]); handled {
			return err
		}
		expected = "ok"
	}
	meanwhile, final, repeated := strings.Cut(expected, " ... ")
	if !repeated {
		meanwhile, final = "", expected
	}
	among := func(choices string, o outcome) bool { return slices.Contains(strings.Split(choices, " | "), o.text) }
	for deadline := time.Now().Add(testnode.Patience); ; time.Sleep(5 * time.Millisecond) {
		reads := p.proxy.count("reads")
		got := p.perform(calls)
		fetched := strings.HasPrefix(calls, "cached ") && p.proxy.count("reads") > reads
		switch {
		case among(final, got) && !fetched:
			return nil
		case !among(final, got) && !among(meanwhile, got):
			return fmt.Errorf("got %.200q %s", got.text, got.detail)
		case time.Now().After(deadline):
			return fmt.Errorf("still %.200q %s after %s", got.text, got.detail, testnode.Patience)
		}
	}
}

// arrange takes a step that gives no answer.
func (p *play) arrange(verb string, args []string) (handled bool, err error) {
	switch verb {
	case "write":
		p.write(args...)
	case "fill":
		var changes []string
		for i := range must(strconv.Atoi(args[0])) {
			changes = append(changes, fmt.Sprintf("fill/%04d=x*%d", i, fillSize))
		}
		p.write(changes...)
	case "churn":
		for range replayed + 1 {
			p.write("churn=1")
		}
		p.write("-churn")
	case "mark":
		p.marks[args[0]] = testnode.Decode[tidemark.Status](p.store.Get("/v1/status")).LastTID
	case "restore":
		pgtest.LoseHistory(p.t, p.store.database, p.mark(args[0]))
	case "pack":
		p.store.Post("/v1/pack", `{"before":"2200-01-01"}`).Want(200)
	case "move":
		p.store = p.reporting(p.other)
		p.proxy.redirect(p.store.URL, p.store.Token)
	case "narrow":
		database := must(pg.Open(context.Background(), pg.Config{URL: p.store.database, Logger: slog.New(slog.DiscardHandler)}))
		defer database.Close()
		p.proxy.redirect(p.store.URL, must(auth.CreateToken(context.Background(), database, "narrow", auth.Write, p.prefix+args[0])))
	case "widen":
		p.proxy.redirect(p.store.URL, p.store.Token)
	case "pause":
		// Only for cases in which the time that has passed is the condition.
		time.Sleep(must(time.ParseDuration(args[0])))
	case "begin":
		go func() { p.begun <- p.perform(strings.Join(args, " ")) }()
	case "hold", "release", "cut", "end", "tamper", "mend":
		p.proxy.obey(verb, args)
	case "await":
		err = p.proxy.awaitHeld(args[0])
	default:
		return false, nil
	}
	return true, err
}

func (p *play) mark(name string) tidemark.TID {
	if p.marks[name] == 0 {
		panic("there is no mark " + name)
	}
	return p.marks[name]
}

func (p *play) write(changes ...string) {
	var commit wire.Commit
	for _, change := range changes {
		if key, deleted := strings.CutPrefix(change, "-"); deleted {
			commit.Writes = append(commit.Writes, wire.Write{Key: tidemark.Key(p.prefix + key), Delete: true})
		} else {
			key, value, _ := strings.Cut(change, "=")
			commit.Writes = append(commit.Writes, wire.Write{Key: tidemark.Key(p.prefix + key), Text: new(expand(value))})
		}
	}
	p.store.Post("/v1/commit", string(must(json.Marshal(commit)))).Want(200)
}

// outcome is an answer as a case writes it.
type outcome struct{ text, detail string }

func (p *play) perform(calls string) (got outcome) {
	for call := range strings.SplitSeq(calls, ";") {
		words := strings.Fields(call)
		if got = p.ask(words[0], words[1:]); strings.HasPrefix(got.text, "error ") {
			break
		}
	}
	return got
}

func (p *play) ask(verb string, args []string) outcome {
	c := command{Op: verb, Key: p.prefix}
	if len(args) > 0 {
		key, value, _ := strings.Cut(args[0], "=")
		c.Key, c.Value = p.prefix+key, expand(value)
	}
	switch verb {
	case "finish":
		return <-p.begun
	case "stored":
		if reply := p.store.Get(testnode.Object(c.Key)); reply.Status != 404 {
			return outcome{text: abridge(reply.Want(200).Body)}
		}
		return outcome{text: "absent"}
	case "revisions":
		return outcome{text: strconv.Itoa(pgtest.Value[int](p.t, p.store.database, "SELECT count(*) FROM revisions WHERE key = $1", c.Key))}
	case "connect":
		c = p.connection(args)
	case "load", "cached":
		if c.Op = "load"; len(args) > 1 {
			c.Before = p.mark(args[2]) + map[string]tidemark.TID{"at": 1}[args[1]]
		}
	case "view":
		for _, key := range args {
			c.Keys = append(c.Keys, p.prefix+key)
		}
	case "put":
		c.Cancelled = slices.Contains(args, "cancelled")
	case "sync", "delete", "append", "mirror", "look":
	default:
		panic("there is no step " + verb)
	}
	got := p.call(c)
	return outcome{p.describe(c.Op, got), got.Detail}
}

func (p *play) connection(args []string) command {
	c := command{Op: "connect", Servers: []string{p.proxy.url}, Token: p.store.Token, TimeoutMS: testnode.Patience.Milliseconds() / 2}
	for _, arg := range args {
		switch name, value, _ := strings.Cut(arg, "="); name {
		case "timeout":
			c.TimeoutMS = must(time.ParseDuration(value)).Milliseconds()
		case "maxStaleness":
			c.MaxStalenessMS = must(time.ParseDuration(value)).Milliseconds()
		case "uncached":
			c.Uncached = true
		case "spare":
			c.Servers = append(c.Servers, p.store.URL)
		default:
			panic("connect has no option " + name)
		}
	}
	return c
}

// call turns a hang into an answer.
func (p *play) call(c command) answer {
	answered := make(chan answer, 1)
	go func() { answered <- p.client.do(c) }()
	select {
	case got := <-answered:
		return got
	case <-time.After(testnode.Patience):
		if c.Op == "close" {
			p.t.Error("the client does not close")
		}
		return failure(errors.New("it hangs"))
	}
}

func (p *play) describe(op string, got answer) string {
	var words []string
	filled := 0
	for _, pair := range got.Found {
		switch key := strings.TrimPrefix(pair[0], p.prefix); {
		case op == "load" || op == "append":
			words = append(words, abridge(pair[1]))
		case strings.HasPrefix(key, "fill/") && len(pair[1]) == fillSize:
			filled++
		default:
			words = append(words, key+"="+abridge(pair[1]))
		}
	}
	if filled > 0 {
		words = append(words, fmt.Sprint("fill*", filled))
	}
	text := strings.Join(words, " ")
	switch {
	case got.Error != "":
		return "error " + got.Error
	case words != nil:
	case op == "load":
		text = "absent"
	case op == "look" || op == "view":
		text = "empty"
	default:
		text = "ok"
	}
	if got.Stale {
		return "stale " + text
	}
	return text
}

// fillSize gives each filler a message to itself in a snapshot.
const fillSize = 30000

func expand(value string) string {
	if letter, times, repeated := strings.Cut(value, "*"); repeated {
		return strings.Repeat(letter, must(strconv.Atoi(times)))
	}
	return value
}

func abridge(value string) string {
	if value == "" {
		return "nothing"
	} else if len(value) > 20 && strings.Count(value, value[:1]) == len(value) {
		return fmt.Sprint(value[:1], "*", len(value))
	}
	return value
}
