package integration_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func TestBadInputIsRefusedByName(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxValueSize, s.MaxRequestSize, s.MaxKeys = 1<<10, 8<<10, 5 })
	const invalid, badKey = tidemark.ErrInvalidRequest, tidemark.ErrInvalidKey
	for _, c := range []struct {
		request, body string
		status        int
		code          tidemark.Code
		mention       string
	}{
		{"PUT /v1/objects/", "", 400, badKey, "empty"},
		{"PUT /v1/objects/a/%2E%2E/b", "", 400, badKey, `".."`},
		{"PUT /v1/objects/a%00", "", 400, badKey, "control"},
		{"PUT /v1/objects/%FF", "", 400, badKey, "UTF-8"},
		{"PUT /v1/objects/" + strings.Repeat("k", 1025), "", 400, badKey, "1024"},
		{"PUT /v1/objects/k?user=%00", "", 400, invalid, "user"},
		{"PUT /v1/objects/k", noise(1025), 413, tidemark.ErrTooLarge, "--max-value-size"},
		{"GET /v1/objects/k?befor=1", "", 400, invalid, `"befor"`},
		{"GET /v1/objects/k?before=", "", 400, invalid, "before"},
		{"GET /v1/objects/k?before=1&before=2", "", 400, invalid, "2 times"},
		{"GET /v1/objects?prefix=%00", "", 400, badKey, "prefix"},
		{"GET /v1/objects?cursor=x", "", 400, invalid, "cursor"},
		{"GET /v1/objects?limit=0", "", 400, invalid, "limit"},
		{"GET /v1/invalidations", "", 400, invalid, "since"},
		{"GET /v1/invalidations?since=0&space=fences", "", 400, invalid, "space"},
		{"GET /v1/nothing", "", 404, tidemark.ErrNoRoute, "/v1/nothing"},
		{"GET /v1/commit", "", 405, tidemark.ErrMethodNotAllowed, "POST"},
		{"POST /v1/commit", "", 400, invalid, "no body"},
		{"POST /v1/commit", "{}", 400, invalid, "empty"},
		{"POST /v1/commit", "{\n\"writes\": [,]}", 400, invalid, "line 2"},
		{"POST /v1/commit", `{"writes":[{"key":"k","text":"x","iftid":1}]}`, 400, invalid, "writes[0].iftid"},
		{"POST /v1/commit", `{"writes":[{"key":"k","text":"x","if_tid":1,"if_tid":2}]}`, 400, invalid, "twice"},
		{"POST /v1/commit", `{"writes":[{"key":"k","text":"x","if_tid":-1}]}`, 400, invalid, "writes[0].if_tid"},
		{"POST /v1/commit", `{"writes":[{"key":"k","text":1}]}`, 400, invalid, "a string"},
		{"POST /v1/commit", `{"writes":[{"key":"k","text":"x","delete":true}]}`, 400, invalid, "exactly one"},
		{"POST /v1/commit", `{"writes":[{"key":"k","base64":"!"}]}`, 400, invalid, "base64"},
		{"POST /v1/commit", `{"writes":[{"key":"k","text":"x","content_type":"a\r\nb: c"}]}`, 400, invalid, "content type"},
		{"POST /v1/commit", `{"writes":[{"key":"k","text":"x"},{"key":"k","text":"y"}]}`, 400, invalid, "twice"},
		{"POST /v1/commit", "{\"writes\":[{\"key\":\"k\",\"text\":\"caf\xe9\"}]}", 400, invalid, "UTF-8"},
		{"POST /v1/commit", `{"writes":[{"key":"k","blob":"none"}]}`, 422, tidemark.ErrUnknownBlob, "upload"},
		{"POST /v1/commit", `{"reads":[{"key":"k"}]}`, 400, invalid, `"tid" is missing`},
		{"POST /v1/commit", `{"meta":` + strings.Repeat("[", 101), 400, invalid, "--max-nesting"},
		{"POST /v1/commit", manyWrites("k", 6), 400, invalid, "--max-keys"},
		{"POST /v1/commit", strings.Repeat(" ", 9<<10), 413, tidemark.ErrTooLarge, "--max-request-size"},
		{"PUT /v1/cache/properties/k", `{"properties":{"title":null}}`, 400, invalid, `"title" is null`},
		{"PUT /v1/cache/properties/k", `{"properties":{"title":1}}`, 400, invalid, `properties.title`},
		{"POST /v1/pack", "{}", 400, invalid, "before"},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		n.Do(method, path, c.body).WantError(c.status, c.code, c.mention)
	}
	equal(t, "last tid", testnode.Decode[tidemark.Status](n.Get("/v1/status")).LastTID, 0)
}

func TestJSONIsReadAsPeopleSaveIt(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	const body = "{\"writes\": [{\"key\": \"é\", \"base64\": \"w6k\\n\"}, {\"key\": \"j\", \"json\": {\"n\": 12345678901234567890}}],\r\n" +
		"\"reads\": [{\"key\": \"none\", \"tid\": \"0\"}]}\r\n"
	bodies := []string{body, "\uFEFF" + body}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(body)
			bodies = append(bodies, encoded)
		}
	}
	for _, saved := range bodies {
		tid := n.Post("/v1/commit?_lenient", saved, "Content-Type", "application/x-www-form-urlencoded").TID()
		n.Get(testnode.Object("é") + "?tid=" + tid.String()).WantValue("é")
		n.Get("/v1/objects/j?tid=" + tid.String()).WantValue(`{"n":12345678901234567890}`)
	}
}

func TestOneBadTransactionDoesNotFailItsBatch(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	// Stands for a value that the node's own checks miss and the database refuses.
	pgtest.Exec(t, n.Database, `ALTER TABLE revisions ADD CHECK (key <> 'refused')`)
	results := testnode.Decode[wire.CommitResults](n.Post("/v1/commits", `{"commits":[
		{"writes":[{"key":"a","text":"1"}]}, {"writes":[{"key":"refused","text":"x"}]}, {"writes":[{"key":"..","text":"x"}]},
		{"writes":[{"key":"a","text":"x","if_tid":0}]}, {"writes":[{"key":"b","text":"2"}]}]}`)).Results
	var codes []tidemark.Code
	for _, result := range results {
		if codes = append(codes, ""); result.Error != nil {
			codes[len(codes)-1] = result.Error.Code
		}
	}
	equal(t, "outcomes", codes, []tidemark.Code{"", tidemark.ErrInternal, tidemark.ErrInvalidKey, tidemark.ErrConflict, ""})
	n.Get("/v1/objects/a").WantValue("1")
	n.Get("/v1/objects/b").WantValue("2")
}

func TestIdempotencyKeyGivesTheFirstResultOnAnyNode(t *testing.T) {
	t.Parallel()
	a, b := twoNodes(t)
	for i, value := range []string{"small", noise(100 << 10)} {
		key := []string{wire.HeaderIdempotencyKey, fmt.Sprint("put", i)}
		got := make([]tidemark.TID, 8)
		var racing sync.WaitGroup
		for r := range got {
			racing.Go(func() {
				got[r] = []*testnode.Node{a, b}[r%2].Do("PUT", "/v1/objects/"+key[1], value, key...).Want(201).TID()
			})
		}
		racing.Wait()
		for _, tid := range got {
			equal(t, "tid", tid, got[0])
		}
		b.Do("PUT", "/v1/objects/"+key[1], value[:len(value)-1]+"!", key...).WantError(422, tidemark.ErrIdempotencyMismatch)
	}
	equal(t, "transactions", len(wholeLog(a.Client)), 2)

	// A late duplicate must not commit what its sender was told had failed.
	const create = `{"writes":[{"key":"put0","text":"x","if_tid":0}]}`
	first := a.Post("/v1/commit", create, wire.HeaderIdempotencyKey, "c").WantError(409, tidemark.ErrConflict)
	a.Do("DELETE", "/v1/objects/put0", "").Want(200)
	equal(t, "the repeat", b.Post("/v1/commit", create, wire.HeaderIdempotencyKey, "c").WantError(409, tidemark.ErrConflict), first)
}
