// Command examples is a service with feature flags. It reads them from memory, and serves the page that edits them.
//
//	go run ./examples
package main

import (
	"context"
	"embed"
	"flag"
	"fmt"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/tidemark-db/tidemark/client"
)

//go:embed flags.html subscribe.mjs
var files embed.FS

func main() {
	server := flag.String("server", "127.0.0.1:8100", "a Tidemark node")
	listen := flag.String("listen", "127.0.0.1:8000", "where to serve")
	flag.Parse()

	c, err := client.Open(context.Background(), client.Options{Servers: []string{*server}, MaxStaleness: 5 * time.Second})
	if err != nil {
		log.Fatal(err)
	}
	flags, err := c.Mirror(context.Background(), "flags/")
	if err != nil {
		log.Fatal(err)
	}

	// This is the service's own work. It makes no request, so it goes on while Tidemark is away.
	http.HandleFunc("GET /greeting", func(w http.ResponseWriter, _ *http.Request) {
		greeting := "Hello."
		if loud, found := flags.Get("flags/loud"); found && string(loud.Value) == "on" {
			greeting = "HELLO!"
		}
		if flags.Stale() {
			greeting += " (by the last flags that I knew)"
		}
		_, _ = fmt.Fprintln(w, greeting)
	})

	// The page reaches the node through here, so that the node need not allow another origin.
	http.Handle("/v1/", httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: *server}))
	http.Handle("GET /subscribe.mjs", http.FileServerFS(files))
	http.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, files, "flags.html") })
	log.Printf("open http://%s/ in two tabs", *listen)
	log.Fatal(http.ListenAndServe(*listen, nil))
}
