package main

import (
	"bytes"
	"context"
	"time"

	"github.com/coder/websocket"
	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"
)

const subscribers = 1000

// delivery times commits, one at a time, until each subscriber has heard of them.
// subscribe opens a connection, and returns a function that waits for the next change.
func delivery(ctx context.Context, d time.Duration, subscribe func(context.Context) (next func() error), commit func() error) result {
	ctx, cancel := context.WithCancel(ctx)
	var group errgroup.Group
	defer func() {
		cancel()
		_ = group.Wait()
	}()
	heard := make(chan time.Time, subscribers)
	for range subscribers {
		next := subscribe(ctx)
		group.Go(func() error {
			for next() == nil {
				heard <- time.Now()
			}
			return nil
		})
	}
	var latencies []time.Duration
	began := time.Now()
	for time.Since(began) < d {
		sent := time.Now()
		check(commit())
		for range subscribers {
			select {
			case at := <-heard:
				latencies = append(latencies, at.Sub(sent))
			case <-time.After(10 * time.Second):
				check(context.DeadlineExceeded)
			}
		}
	}
	return summarize(latencies, time.Since(began))
}

func subscribeTidemark(address string) func(context.Context) func() error {
	return func(ctx context.Context) func() error {
		conn, _, err := websocket.Dial(ctx, "ws://"+address+"/v1/invalidations/stream?key=watched&values=true", nil)
		check(err)
		return func() error {
			for {
				if _, message, err := conn.Read(ctx); err != nil || bytes.Contains(message, []byte(`"invalidate"`)) {
					return err
				}
			}
		}
	}
}

func subscribeEtcd(address string) func(context.Context) func() error {
	return func(ctx context.Context) func() error {
		c, err := etcd.New(etcd.Config{Endpoints: []string{address}, Logger: zap.NewNop()})
		check(err)
		events := c.Watch(ctx, "watched", etcd.WithCreatedNotify())
		<-events
		return func() error {
			if response := <-events; len(response.Events) > 0 {
				return nil
			}
			_ = c.Close()
			return context.Canceled
		}
	}
}
