package httpapi

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func FuzzCommitBodyIsReadOrRefusedByName(f *testing.F) {
	for _, seed := range []string{
		`{"writes":[{"key":"a","json":{"b":[1,"\\\""]},"if_tid":"0"}],"reads":[{"key":"b","tid":1}],"meta":{}}`,
		`{"writes":[{"key":"a","base64":"AA"}]}`, `]]]"\`, "\xff\xfe{\x00}\x00", "\x00{\xd8",
	} {
		f.Add(seed, "")
	}
	f.Add(`{"writes":[{"key":"a","attached":2}]}xy`, "37")
	api := storeless()
	f.Fuzz(func(t *testing.T, body, jsonLength string) {
		x := &exchange{ResponseWriter: httptest.NewRecorder(), request: httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)), api: api, grant: unenforced}
		x.request.Header.Set(wire.HeaderJSONLength, jsonLength)
		_, err := x.decodeCommit()
		api.bytes.release(x.reserved)
		if known, ok := errors.AsType[*tidemark.Error](err); err != nil && (!ok || statuses[known.Code]/100 != 4) {
			t.Errorf("got %#v, want a 4xx", err)
		}
	})
}
