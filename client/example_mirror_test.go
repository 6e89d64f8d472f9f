package client_test

import (
	"context"
	"fmt"

	"github.com/tidemark-db/tidemark/client"
)

func ExampleClient_Mirror() {
	ctx := context.Background()
	c, err := client.Open(ctx, client.Options{Servers: []string{nodeAddress()}})
	check(err)
	defer c.Close()
	_, err = c.Put(ctx, "flags/beta", []byte("off"))
	check(err)

	flags, err := c.Mirror(ctx, "flags/")
	check(err)
	defer flags.Close()
	for keys := range flags.Changes(ctx) {
		beta, _ := flags.Get("flags/beta")
		fmt.Printf("%v: beta is %s\n", keys, beta.Value)
		if string(beta.Value) == "on" {
			break
		}
		_, err = c.Put(ctx, "flags/beta", []byte("on"))
		check(err)
	}
	// Output:
	// [flags/beta]: beta is off
	// [flags/beta]: beta is on
}
