package conformance

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testnpm"
)

//go:embed testdata/driver.mjs
var driverScript string

// driver is a process that runs many clients, and takes their commands as JSON lines.
type driver struct {
	ids atomic.Int64
	// ended is closed when its output has.
	ended chan struct{}

	sending  sync.Mutex // guards commands
	commands *json.Encoder

	mu      sync.Mutex // guards waiting
	waiting map[int64]chan answer
}

// startTypeScript runs the packed client in Node. An unhandled rejection, or anything that outlives its closed client, fails the test.
func startTypeScript(t *testing.T) func() subject {
	ctx, kill := context.WithCancel(context.Background())
	t.Cleanup(kill)
	node, complaints := exec.CommandContext(ctx, testnode.Require(t, "node"), "--input-type=module", "--eval", driverScript), new(testnode.Log)
	node.Dir, node.Stderr = testnpm.Client(t), complaints
	in, out := must(node.StdinPipe()), must(node.StdoutPipe())
	if err := node.Start(); err != nil {
		t.Fatal(err)
	}
	d := &driver{ended: make(chan struct{}), commands: json.NewEncoder(in), waiting: map[int64]chan answer{}}
	go d.read(json.NewDecoder(out))
	t.Cleanup(func() {
		_ = in.Close()
		defer time.AfterFunc(testnode.Patience, kill).Stop()
		<-d.ended
		if err := node.Wait(); err != nil || complaints.String() != "" {
			t.Errorf("Node did not end cleanly by itself: %v\n%s", err, complaints)
		}
	})
	return func() subject { return driven{d, d.ids.Add(1)} }
}

func (d *driver) read(answers *json.Decoder) {
	defer close(d.ended)
	for {
		var line struct {
			ID     int64
			Answer answer
		}
		if answers.Decode(&line) != nil {
			return
		}
		d.mu.Lock()
		d.waiting[line.ID] <- line.Answer
		delete(d.waiting, line.ID)
		d.mu.Unlock()
	}
}

// driven is one of a driver's clients.
type driven struct {
	*driver
	client int64
}

func (d driven) do(c command) answer {
	id, answered := d.ids.Add(1), make(chan answer, 1)
	d.mu.Lock()
	d.waiting[id] = answered
	d.mu.Unlock()
	d.sending.Lock()
	err := d.commands.Encode(struct {
		ID      int64   `json:"id"`
		Client  int64   `json:"client"`
		Command command `json:"command"`
	}{id, d.client, c})
	d.sending.Unlock()
	if err != nil {
		return failure(err)
	}
	select {
	case got := <-answered:
		return got
	case <-d.ended:
		return failure(errors.New("the driver has ended"))
	}
}
