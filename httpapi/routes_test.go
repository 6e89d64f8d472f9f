package httpapi

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/go-chi/chi/v5"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/metrics"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/openapi"
)

// storeless has nothing behind its routes, so a request that gets past its guards panics.
func storeless() *API {
	return New(Config{Settings: settings.Defaults(), Metrics: metrics.New(), Logger: slog.Default(), Authenticate: func(r *http.Request) (*auth.Grant, error) {
		role, err := auth.ParseRole(r.Header.Get("Role"))
		if err != nil {
			return nil, tidemark.ErrUnauthorized.Errorf("no role")
		}
		return &auth.Grant{Role: role}, nil
	}})
}

func walk(t *testing.T, api *API, visit func(method, pattern string)) {
	if err := chi.Walk(api.router, func(method, pattern string, _ http.Handler, _ ...func(http.Handler) http.Handler) error {
		visit(method, pattern)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
}

var parameter = regexp.MustCompile(`\{\w+\}|\*`)

func TestEveryRouteRefusesTooLowARole(t *testing.T) {
	api := storeless()
	public := []string{"/healthz", "/readyz", "/openapi.json", "/", "/docs", "/console/*"}
	walk(t, api, func(method, pattern string) {
		want := map[string]int{"": http.StatusUnauthorized}
		switch {
		case slices.Contains(public, pattern):
			return
		case pattern == "/v1/pack" || pattern == "/v1/erase" || pattern == "/v1/cache/sweep":
			want["read"], want["write"] = http.StatusForbidden, http.StatusForbidden
		case !slices.Contains([]string{"GET", "HEAD", "OPTIONS", "PROPFIND"}, method) && pattern != "/v1/load" && pattern != "/v1/verify":
			want["read"] = http.StatusForbidden
		}
		for role, status := range want {
			request, reply := httptest.NewRequest(method, parameter.ReplaceAllString(pattern, "1"), nil), httptest.NewRecorder()
			request.Header.Set("Role", role)
			if api.ServeHTTP(reply, request); reply.Code != status {
				t.Errorf("%s %s as %q: got %d, want %d", method, pattern, role, reply.Code, status)
			}
		}
	})
}

func TestRouterAndOpenAPIFileHaveTheSameRoutesAndCodes(t *testing.T) {
	spec, err := openapi3.NewLoader().LoadFromData(openapi.JSON())
	if err != nil {
		t.Fatal(err)
	}
	described := map[string]bool{}
	for path, item := range spec.Paths.Map() {
		for method := range item.Operations() {
			for _, space := range cacheSpaces {
				described[method+" "+parameter.ReplaceAllString(strings.Replace(path, "{kind}", string(space), 1), "*")] = true
			}
		}
	}
	walk(t, storeless(), func(method, pattern string) {
		// Pages for browsers, and WebDAV, are no part of the API that the file can describe.
		route, page := method+" "+parameter.ReplaceAllString(pattern, "*"), regexp.MustCompile(`^/($|docs|console/|dav)`)
		if !described[route] && !page.MatchString(pattern) {
			t.Errorf("the OpenAPI file lacks %s", route)
		}
		delete(described, route)
	})
	if len(described) > 0 {
		t.Errorf("the router lacks %v", described)
	}
	for code := range statuses {
		if spec.Components.Schemas["Code"].Value.VisitJSON(string(code)) != nil {
			t.Errorf("the OpenAPI file lacks the code %s", code)
		}
	}
}

func TestEveryWriteRefusesConditionsThatItDoesNotHonour(t *testing.T) {
	api := storeless()
	walk(t, api, func(method, pattern string) {
		if method == http.MethodGet || method == http.MethodHead || strings.HasPrefix(pattern, "/dav") {
			return
		}
		for name := range strings.FieldsSeq("If-Match If-None-Match If-Unmodified-Since If If-Schedule-Tag-Match") {
			if pattern == "/v1/objects/*" && (name == "If-Match" || name == "If-None-Match") {
				continue
			}
			request, reply := httptest.NewRequest(method, parameter.ReplaceAllString(pattern, "1"), nil), httptest.NewRecorder()
			request.Header.Set("Role", "admin")
			request.Header.Set(name, "*")
			if api.ServeHTTP(reply, request); reply.Code != http.StatusBadRequest || !strings.Contains(reply.Body.String(), name) {
				t.Errorf("%s %s with %s: got %d %s", method, pattern, name, reply.Code, reply.Body)
			}
		}
	})
}
