package client_test

import (
	"context"
	"fmt"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

// A service registry: an instance's address is there for as long as the instance runs.
func ExampleClient_Lease() {
	ctx := context.Background()
	c, err := client.Open(ctx, client.Options{Servers: []string{nodeAddress()}})
	check(err)
	defer c.Close()

	// register returns when running ends. If an outage costs it its lease, it registers again.
	register := func(running context.Context, key tidemark.Key, address string) {
		for running.Err() == nil {
			lease, err := c.Lease(running, 10*time.Second)
			if err != nil {
				time.Sleep(time.Second)
				continue
			}
			if _, err := c.Commit(running, client.Commit{Writes: []client.Write{{Key: key, Value: []byte(address), Lease: lease.ID()}}}); err == nil {
				select {
				case <-lease.Context().Done():
					continue
				case <-running.Done():
				}
			}
			_ = lease.Revoke(ctx)
		}
	}

	status, err := c.Status(ctx)
	check(err)
	running, stop := context.WithCancel(ctx)
	defer stop()
	go register(running, "services/api/one", "10.0.0.1:80")

	watching, enough := context.WithCancel(ctx)
	defer enough()
	_ = c.Watch(watching, client.WatchOptions{Prefixes: []string{"services/api/"}, Since: &status.LastTID}, func(t tidemark.Transaction) error {
		if change := t.Changes[0]; change.Deleted {
			fmt.Println(change.Key, "has gone")
			enough()
			return nil
		}
		o, err := c.Load(ctx, t.Changes[0].Key)
		fmt.Printf("%s is at %s\n", o.Key, o.Value)
		stop()
		return err
	})
	// Output:
	// services/api/one is at 10.0.0.1:80
	// services/api/one has gone
}

// Leader election: whoever holds the lock leads, and guards what it writes as the leader.
func ExampleClient_Lock() {
	ctx := context.Background()
	c, err := client.Open(ctx, client.Options{Servers: []string{nodeAddress()}})
	check(err)
	defer c.Close()

	// campaign returns when the candidate leads. It is to stop its work when the lock's context ends.
	campaign := func(name string) (*client.Lease, *client.Lock) {
		lease, err := c.Lease(ctx, 10*time.Second)
		check(err)
		lock, err := c.Lock(ctx, "election", lease)
		check(err)
		_, err = c.Commit(ctx, lock.Guard(client.Commit{Writes: []client.Write{{Key: "leader", Value: []byte(name), Lease: lease.ID()}}}))
		check(err)
		return lease, lock
	}
	showLeader := func() {
		o, err := c.Load(ctx, "leader")
		check(err)
		fmt.Printf("%s leads\n", o.Value)
	}

	lease, first := campaign("alpha")
	elected := make(chan *client.Lock)
	go func() {
		_, lock := campaign("beta")
		elected <- lock
	}()
	showLeader()

	// Its lease ends, as it would if it stalled.
	check(lease.Revoke(ctx))
	second := <-elected
	showLeader()
	_, err = c.Commit(ctx, first.Guard(client.Commit{Writes: []client.Write{{Key: "orders", Value: []byte("from alpha")}}}))
	fmt.Println("alpha is refused:", err != nil)
	check(second.Unlock(ctx))
	// Output:
	// alpha leads
	// beta leads
	// alpha is refused: true
}
