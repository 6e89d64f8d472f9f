package release_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// answer is a request, and the reply that any version must give to it again.
type answer struct {
	method, path, body string
	headers            []string
	reply              testnode.Reply
}

func ask(c testnode.Client, status int, method, path, body string, headers ...string) answer {
	return answer{method, path, body, headers, c.Do(method, path, body, headers...).Want(status)}
}

// repeat asks another node, whose reply may have more fields but must have the same in all that the first had.
func (a answer) repeat(t *testing.T, c testnode.Client) {
	t.Helper()
	what, first := a.method+" "+a.path, a.reply
	again := c.Do(a.method, a.path, a.body, a.headers...).Want(first.Status)
	for _, name := range []string{"Content-Type", "Content-Range", "Etag", wire.HeaderTID, wire.HeaderNextTID} {
		if value := first.Header.Get(name); value != "" {
			equal(t, what+": "+name, again.Header.Get(name), value)
		}
	}
	var was, is any
	if !strings.Contains(first.Header.Get("Content-Type"), "json") || json.Unmarshal([]byte(first.Body), &was) != nil {
		equal(t, what, again.Body, first.Body)
	} else if json.Unmarshal([]byte(again.Body), &is) != nil || !covers(is, was) {
		t.Errorf("%s:\n got %.2000s\nwant %.2000s", what, again.Body, first.Body)
	}
}

// mayDiffer are the fields that tell of the node or the moment, or are worded for people.
var mayDiffer = []string{"version", "as_of", "next_cursor", "title", "detail"}

// covers reports whether one JSON value says all that another does.
func covers(is, was any) bool {
	switch was := was.(type) {
	case map[string]any:
		is, ok := is.(map[string]any)
		for name, value := range was {
			got, present := is[name]
			ok = ok && present && (slices.Contains(mayDiffer, name) || covers(got, value))
		}
		return ok
	case []any:
		is, ok := is.([]any)
		return ok && slices.EqualFunc(is, was, covers)
	}
	return is == was
}

func TestAnAnswerMayGainFieldsButNotLoseOrChangeThem(t *testing.T) {
	var was any
	must(t, json.Unmarshal([]byte(`{"tid": 1797500000000001, "keys": [{"key": "a"}], "detail": "x"}`), &was))
	for text, want := range map[string]bool{
		`{"tid": 1797500000000001, "keys": [{"key": "a", "new": 1}], "detail": "y"}`: true,
		`{"tid": 1797500000000002, "keys": [{"key": "a"}], "detail": "x"}`:           false,
		`{"tid": 1797500000000001, "keys": [{}], "detail": "x"}`:                     false,
		`{"tid": 1797500000000001, "keys": [], "detail": "x"}`:                       false,
		`{"tid": 1797500000000001, "keys": [{"key": "a"}]}`:                          false,
	} {
		var is any
		must(t, json.Unmarshal([]byte(text), &is))
		equal(t, text, covers(is, was), want)
	}
}

// keyedWrites are writes of every kind under idempotency keys, with their first results.
type keyedWrites struct {
	prefix  string
	answers []answer
	// voted is the path of a vote among them, which is still open.
	voted string
}

// writeUnderKeys leaves the store such that no write, if it were made anew, would get its first result.
func writeUnderKeys(c testnode.Client, prefix string) keyedWrites {
	w := keyedWrites{prefix: prefix}
	keyed := func(status int, method, path, body string, headers ...string) testnode.Reply {
		headers = append(headers, wire.HeaderIdempotencyKey, fmt.Sprint(prefix, len(w.answers)))
		w.answers = append(w.answers, ask(c, status, method, path, strings.ReplaceAll(body, `"key":"`, `"key":"`+prefix), headers...))
		return w.answers[len(w.answers)-1].reply
	}
	object := "/v1/objects/" + prefix
	keyed(200, "POST", "/v1/commit", `{"writes":[{"key":"a","text":"1","if_tid":0},{"key":"b","json":[2]}],"reads":[{"key":"none","tid":0}],"user":"ada","meta":{"n":1}}`)
	keyed(200, "POST", "/v1/commit", `{"writes":[{"key":"plain","base64":"AP8="}]}`)
	keyed(201, "PUT", object+"put", "new")
	overwrite := keyed(200, "PUT", object+"put?description=again", "existing", "Content-Type", "text/plain").TID()
	keyed(201, "PUT", object+"large", large(9))
	keyed(409, "POST", "/v1/commit", `{"writes":[{"key":"a","text":"rival","if_tid":0}]}`)
	keyed(409, "POST", "/v1/prepared", `{"writes":[{"key":"a","text":"rival","if_tid":0}]}`)
	keyed(200, "POST", "/v1/commit", `{"reads":[{"key":"voted","tid":0}]}`)
	keyed(412, "PUT", object+"a", "rival", "If-None-Match", "*")
	keyed(200, "DELETE", object+"a", "")
	keyed(200, "POST", "/v1/transactions/"+overwrite.String()+"/undo", `{"description":"back"}`)
	w.voted = preparedPath(keyed(201, "POST", "/v1/prepared", `{"writes":[{"key":"voted","text":"once"}]}`))
	return w
}

// repeat checks that a node gives the first results and writes nothing, and then finishes the vote there.
func (w keyedWrites) repeat(t *testing.T, c testnode.Client) {
	t.Helper()
	before := status(c).LastTID
	for _, a := range w.answers {
		a.repeat(t, c)
	}
	c.Post("/v1/commit", `{"writes":[{"key":"other","text":"x"}]}`, wire.HeaderIdempotencyKey, w.prefix+"0").WantError(422, tidemark.ErrIdempotencyMismatch)
	equal(t, "the last tid after the repeats", status(c).LastTID, before)
	c.Get("/v1/objects/" + w.prefix + "put").WantValue("new")
	c.Post(w.voted+"/commit", "").Want(200)
	c.Get("/v1/objects/" + w.prefix + "voted").WantValue("once")
}

func status(c testnode.Client) tidemark.Status {
	return testnode.Decode[tidemark.Status](c.Get("/v1/status"))
}
