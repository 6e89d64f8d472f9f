package client_test

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// stock writes keys with values of 1 KiB, and returns them with their total size.
func stock(b *testing.B, c *client.Client, count int) (keys []tidemark.Key, size int) {
	value := []byte(strings.Repeat("0123456789abcdef", 64))
	for len(keys) < count {
		var commit client.Commit
		for range 1000 {
			key := tidemark.Key(fmt.Sprintf("k/%07d", len(keys)))
			keys, size, commit.Writes = append(keys, key), size+len(key)+len(value), append(commit.Writes, client.Write{Key: key, Value: value})
		}
		_, err := c.Commit(b.Context(), commit)
		must(b, err)
	}
	return keys, size
}

// guardedMap is what a program would keep in place of a mirror.
type guardedMap struct {
	mu      sync.RWMutex
	objects map[tidemark.Key]client.Object
}

func (g *guardedMap) Get(key tidemark.Key) (client.Object, bool) {
	g.mu.RLock()
	defer g.mu.RUnlock()
	o, found := g.objects[key]
	return o, found
}

func BenchmarkMirrorGet(b *testing.B) {
	n := testnode.New(b)
	c := open(b, client.Options{CacheSize: -1}, n.URL)
	keys, _ := stock(b, c, 1000)
	m, guarded := mirror(b, c, ""), &guardedMap{objects: map[tidemark.Key]client.Object{}}
	for o := range m.All() {
		guarded.objects[o.Key] = o
	}
	bounded := mirror(b, open(b, client.Options{CacheSize: -1, MaxStaleness: time.Minute}, n.URL), "")
	measure := func(name string, get func(tidemark.Key) (client.Object, bool)) {
		b.Run(name, func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				if o, found := get(keys[i%1000]); !found || o.Stale {
					b.Fatal("a key is missing or stale")
				}
			}
		})
	}
	measure("guarded map", guarded.Get)
	measure("mirror", m.Get)
	measure("mirror with MaxStaleness", bounded.Get)
}

func BenchmarkMirrorLoad(b *testing.B) {
	c := open(b, client.Options{CacheSize: -1}, testnode.New(b).URL)
	keys, size := stock(b, c, 100_000)
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	b.SetBytes(int64(size))
	var m *client.Mirror
	for b.Loop() {
		m = mirror(b, c, "k/")
		m.Close()
	}
	// The node shares this heap, so the mirror's part is what goes with it.
	with := heap()
	same(b, "keys", m.Len(), len(keys))
	b.ReportMetric((with-heap())/float64(size), "heap/data")
}
