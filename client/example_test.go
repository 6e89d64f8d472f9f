package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

func ExampleOpen() {
	ctx := context.Background()
	c, err := client.Open(ctx, client.Options{Servers: []string{"node1:8100", "node2:8100"}, Name: "worker-1"})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	switch o, err := c.Load(ctx, "greeting"); {
	case errors.Is(err, tidemark.ErrNotFound), errors.Is(err, tidemark.ErrDeleted):
		fmt.Println("no greeting")
	case err != nil:
		log.Print(err)
	default:
		fmt.Printf("%s (possibly stale: %t)\n", o.Value, o.Stale)
	}
}

// Update runs its function again after a conflict, so no addition is lost.
func ExampleClient_Update() {
	ctx := context.Background()
	c, err := client.Open(ctx, client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	fmt.Println(c.Update(ctx, func(tx *client.Tx) error {
		list, err := tx.Load(ctx, "guests")
		if err != nil && !errors.Is(err, tidemark.ErrNotFound) {
			return err
		}
		tx.Write(client.Write{Key: "guests", Value: append(list.Value, "one more\n"...)})
		return nil
	}))
}
