package integration_test

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func withTokens(s *settings.Node) { s.Auth = "token" }

func token(t *testing.T, n *testnode.Node, args ...string) string {
	out, err := command(t, append(append([]string{"token"}, args...), "--database-url", n.Database)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	return strings.TrimSuffix(string(out), "\n")
}

func TestRevokedTokenLosesItsStreamsOnEveryNode(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t, withTokens)
	secret := token(t, a, "create", "--role", "write", "--name", "checkout")
	a.Get("/v1/status").WantError(401, tidemark.ErrUnauthorized, "Bearer")
	a.Get("/v1/status", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("any:"+secret))).Want(200)
	a.As(secret).Post("/v1/cache/invalidate", `{"prefix":""}`).WantError(403, tidemark.ErrForbidden, "admin")
	tid := a.As(secret).Do("PUT", "/v1/objects/k?user=ada", "x").TID()
	entry := testnode.Decode[wire.LogEntry](b.As(secret).Get("/v1/transactions/" + tid.String()))
	equal(t, "user and identity", entry.User == "ada" && strings.HasSuffix(entry.Identity, " checkout"), true)

	streams, listed := []*testnode.Stream{a.As(secret).Subscribe(""), b.As(secret).Subscribe("")}, token(t, a, "list")
	token(t, a, "revoke", strings.Fields(strings.Split(listed, "\n")[1])[0])
	for _, stream := range streams {
		_, status := stream.End()
		equal(t, "close status", status, websocket.StatusPolicyViolation)
	}
	refusal := b.As(secret).Get("/v1/invalidations/stream", "Connection", "Upgrade", "Upgrade", "websocket").Want(401)
	equal(t, "the secret shows", strings.Contains(a.Log()+b.Log()+listed+refusal.Body, secret[len(secret)-26:]), false)
}

func TestPrefixTokenLearnsNothingOfOtherKeys(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, withTokens)
	admin, mine := n.As(token(t, n, "create", "--role", "admin")), n.As(token(t, n, "create", "--role", "admin", "--prefix", "mine/"))
	foreign := admin.Put("theirs/SECRET", "SECRET").String()
	mixed := admin.Post("/v1/commit", `{"writes":[{"key":"mine/a","text":"x"},{"key":"theirs/known","text":"SECRET"},{"key":"zSECRET","text":"x"}]}`).TID().String()
	admin.Do("PUT", "/v1/cache/children/SECRET", `{"names":["SECRET"]}`).Want(200)
	admin.Do("PUT", "/v1/cache/children/mine/a", `{"names":[]}`).Want(200)
	voted := vote(admin, `{"writes":[{"key":"SECRET","text":"x"}]}`)

	seen := fmt.Sprint(mine.Subscribe("since=0&space=objects&space=children").Sync())
	for _, path := range []string{"/v1/objects", "/v1/objects?prefix=m", "/v1/transactions", "/v1/transactions/" + mixed, since(0) + "&space=children", "/v1/cache/children"} {
		body := mine.Get(path).Want(200).Body
		equal(t, path+" shows the token's own key", strings.Contains(body, "mine/a"), true)
		seen += body
	}
	// A cursor that another caller was given starts before the prefix, and must not widen it.
	seen += mine.Get("/v1/objects?cursor=" + testnode.Decode[wire.Listing](admin.Get("/v1/objects?limit=1")).NextCursor).Want(200).Body
	seen += mine.Get("/metrics").Want(200).Body
	for _, request := range []string{
		"GET /v1/objects/theirs/known ", "PUT /v1/objects/theirs/known ", "DELETE /v1/objects/theirs/known ", "GET /v1/history/theirs/known ",
		"GET /v1/objects?prefix=theirs ", "GET /v1/transactions?prefix=z ", "GET /v1/transactions/" + foreign + " ",
		"GET " + since(0) + "&prefix=z ", "GET /v1/invalidations/stream?prefix=z ", "POST /v1/transactions/" + mixed + "/undo ",
		"POST " + voted + "/commit ", "DELETE " + voted + " ", `POST /v1/pack {"before":1}`, "POST /v1/cache/sweep ",
		`POST /v1/load {"keys":["mine/a","theirs/known"]}`, `POST /v1/verify {"entries":[{"key":"theirs/known","tid":0}]}`,
		`POST /v1/commit {"reads":[{"key":"theirs/known","tid":0}]}`, `POST /v1/prepared {"writes":[{"key":"theirs/known","delete":true}]}`,
		"GET /v1/cache/bodies/x ", "PUT /v1/cache/bodies/x?etag=1 ", "GET /v1/cache/properties/x ", `PATCH /v1/cache/children/x {}`,
		"DELETE /v1/cache/children/x ", `POST /v1/cache/invalidate {"prefix":"mi"}`,
	} {
		parts := strings.SplitN(request, " ", 3)
		seen += mine.Do(parts[0], parts[1], parts[2]).WantError(403, tidemark.ErrForbidden).Detail
	}
	equal(t, "merged commit", testnode.Decode[wire.CommitResults](mine.Post("/v1/commits", `{"commits":[{"writes":[{"key":"x","text":""}]}]}`)).Results[0].Error.Status, 403)
	equal(t, "something foreign shows", strings.Contains(seen, "SECRET") || strings.Contains(seen, "theirs"), false)
}

func TestForeignPagesAreRefusedUnlessAllowed(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.AllowOrigin = []string{"https://app.example/"} })
	for _, header := range [][]string{{"Origin", "https://foreign.example"}, {"Origin", "null"}, {"Host", "rebound.example"}, {"Sec-Fetch-Site", "cross-site"}} {
		n.Post("/v1/commit", manyWrites("k", 1), header...).WantError(403, tidemark.ErrForbidden)
		n.Get("/v1/invalidations/stream", header...).WantError(403, tidemark.ErrForbidden)
	}
	n.Get("/v1/objects/k00000", "Origin", n.URL).Want(404)
	preflight := n.Do("OPTIONS", "/v1/objects/k", "", "Origin", "https://app.example", "Access-Control-Request-Method", "PUT").Want(204)
	equal(t, "allowed origin", preflight.Header.Get("Access-Control-Allow-Origin"), "https://app.example")
}

func TestOverloadIsRefusedAtOnceAndCounted(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxRequests, s.MaxSubscribers = 1, 1 })
	n.Subscribe("since=0")
	n.Get(since(0)).WantError(503, tidemark.ErrOverloaded, "--max-subscribers")
	upload := beginUpload(t, n, 10, 1)
	testnode.Eventually(t, "the slow sender holds the slot", func() bool {
		reply := n.Get("/v1/status")
		if reply.Status == 200 {
			// This request may itself have kept the upload out.
			upload.Close()
			upload = beginUpload(t, n, 10, 1)
		}
		return strings.Contains(reply.Body, "--max-requests")
	})
	n.Get("/healthz").Want(200)
	upload.Close()
	testnode.Eventually(t, "the metrics tell", func() bool {
		metrics := n.Get("/metrics").Body
		return strings.Contains(metrics, `tidemark_request_errors_total{code="overloaded"}`) && strings.Contains(metrics, `tidemark_replays_total{source="queue"} 1`)
	})

	n = testnode.Start(t, n.Database, func(s *settings.Node) { s.MaxRequestSize, s.MaxInflightBytes = 1<<10, 32<<10 })
	n.Do("PUT", "/v1/objects/k", noise(65<<10)).WantError(503, tidemark.ErrOverloaded, "--max-inflight-bytes")
	n.Put("k", noise(20<<10))
}
