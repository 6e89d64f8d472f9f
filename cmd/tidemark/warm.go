package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json"
	"golang.org/x/sync/errgroup"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

type warmCommand struct {
	clientFlags
	Path   string `arg:"" optional:"" help:"The tree, as a path at the origin; by default all of it."`
	Bodies bool   `env:"-" default:"true" negatable:"" help:"Fetch the files' contents too."`
}

func (*warmCommand) Help() string {
	return `Examples:

	tidemark warm /reports
	tidemark warm --no-bodies`
}

// Run walks the tree a level at a time, asking the node for each resource as a reader would.
func (cmd *warmCommand) Run(ctx context.Context, s streams) error {
	config, err := cmd.tlsConfig()
	if err != nil {
		return err
	}
	web := &http.Client{Transport: &http.Transport{TLSClientConfig: config, MaxIdleConnsPerHost: 8}}
	defer web.CloseIdleConnections()
	var resources, due atomic.Int64
	due.Store(time.Now().Unix())
	for level := []string{path.Clean("/" + cmd.Path)}; len(level) > 0; {
		below := make([][]string, len(level))
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(8)
		for i, id := range level {
			group.Go(func() (err error) {
				if below[i], err = cmd.warm(ctx, web, id); err != nil {
					return fmt.Errorf("%s: %w", id, err)
				}
				if done, now := resources.Add(1), time.Now().Unix(); due.Swap(now) < now {
					_, _ = fmt.Fprintf(s.err, "%d resources, at %s\n", done, printable(id))
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		level = slices.Concat(below...)
	}
	return show(s, &cmd.clientFlags, map[string]int64{"resources": resources.Load()}, fmt.Sprintf("warmed %d resources", resources.Load()))
}

// warm returns the ids of a resource's children.
func (cmd *warmCommand) warm(ctx context.Context, web *http.Client, id string) (children []string, err error) {
	var found wire.Resource
	err = cmd.get(ctx, web, "/v1/resources"+id, func(body io.Reader) error { return json.UnmarshalRead(body, &found) })
	for _, name := range found.Children {
		children = append(children, path.Join(id, name))
	}
	if err != nil || !cmd.Bodies || strings.Contains(found.Properties["{DAV:}resourcetype"], "collection") {
		return children, err
	}
	return nil, cmd.get(ctx, web, "/dav"+id, func(body io.Reader) error {
		_, err := io.Copy(io.Discard, body)
		return err
	})
}

func (cmd *warmCommand) get(ctx context.Context, web *http.Client, route string, read func(io.Reader) error) error {
	server := strings.TrimRight(cmd.Server[0], "/")
	if !strings.Contains(server, "://") && cmd.CACert+cmd.ClientCert != "" {
		server = "https://" + server
	} else if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, server+(&url.URL{Path: route}).EscapedPath(), nil)
	if err != nil {
		return err
	}
	if cmd.Token != "" {
		request.Header.Set("Authorization", "Bearer "+cmd.Token)
	}
	response, err := web.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		return read(response.Body)
	}
	failure := &tidemark.Error{Detail: response.Status}
	_ = json.UnmarshalRead(response.Body, failure)
	return failure
}
