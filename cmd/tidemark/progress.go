package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
)

// progress reports on work that has taken over a second, if standard error is a terminal.
type progress struct {
	// terminal is nil if it is not.
	terminal io.Writer

	mu          sync.Mutex // guards the fields below, since uploads are read on other goroutines
	keys, bytes int64
	due         time.Time
	shown       bool
}

func newProgress(s streams) *progress {
	if !isTerminal(s.err) {
		return new(progress)
	}
	return &progress{terminal: s.err, due: time.Now().Add(time.Second)}
}

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

// add counts keys that are done, and bytes that have been moved.
func (p *progress) add(done int, moved int64) {
	if p.terminal == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.keys, p.bytes = p.keys+int64(done), p.bytes+moved; time.Now().Before(p.due) {
		return
	}
	line := humanize.IBytes(uint64(p.bytes))
	if p.keys > 0 {
		line = keys(p.keys) + ", " + line
	}
	p.due, p.shown = time.Now().Add(200*time.Millisecond), true
	_, _ = fmt.Fprintf(p.terminal, "\r%s\x1b[K", line)
}

// hide makes room for other output, until the next report.
func (p *progress) hide() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.shown {
		p.shown = false
		_, _ = fmt.Fprint(p.terminal, "\r\x1b[K")
	}
}

// of returns a reader whose bytes count as moved.
func (p *progress) of(r io.Reader) io.Reader { return progressReader{r, p} }

type progressReader struct {
	io.Reader
	progress *progress
}

func (r progressReader) Read(buffer []byte) (int, error) {
	n, err := r.Reader.Read(buffer)
	if r.progress.add(0, int64(n)); err != nil {
		r.progress.hide()
	}
	return n, err
}
