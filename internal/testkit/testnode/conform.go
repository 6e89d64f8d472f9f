package testnode

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/tidemark-db/tidemark/openapi"
)

// Specification returns the OpenAPI file, which it has validated. Its objects are
// closed, so that a field the server sends and the file lacks is an error.
var Specification = sync.OnceValue(func() *openapi3.T {
	spec, err := openapi3.NewLoader().LoadFromData(openapi.JSON())
	if err == nil {
		err = spec.Validate(context.Background())
	}
	if err != nil {
		panic(err)
	}
	for _, schema := range spec.Components.Schemas {
		if len(schema.Value.Properties) > 0 {
			schema.Value.AdditionalProperties.Has = new(false)
		}
	}
	return spec
})

// pathPatterns lists the file's paths, those with fewer parameters first. A parameter that ends a path may hold slashes.
var pathPatterns = sync.OnceValue(func() (patterns []pathPattern) {
	for _, path := range Specification().Paths.InMatchingOrder() {
		text := regexp.MustCompile(`\{(key|id|path)\}$`).ReplaceAllString(path, `(?P<$1>.*)`)
		text = regexp.MustCompile(`\{(\w+)\}`).ReplaceAllString(text, `(?P<$1>[^/]+)`)
		patterns = append(patterns, pathPattern{path, regexp.MustCompile(`(?s)^` + text + `$`)})
	}
	return patterns
})

type pathPattern struct {
	path string
	*regexp.Regexp
}

func findRoute(r *http.Request) (*routers.Route, map[string]string) {
	for _, pattern := range pathPatterns() {
		match, item := pattern.FindStringSubmatch(r.URL.Path), Specification().Paths.Value(pattern.path)
		if operation := item.Operations()[r.Method]; match != nil && operation != nil {
			params := map[string]string{}
			for i, name := range pattern.SubexpNames() {
				params[name] = match[i]
			}
			return &routers.Route{Spec: Specification(), Path: pattern.path, PathItem: item, Method: r.Method, Operation: operation}, params
		}
	}
	return nil, nil
}

// conforms checks a reply against the OpenAPI file, and the request too if the server accepted it.
func conforms(sent *http.Request, body string, reply Reply) error {
	route, params := findRoute(sent)
	if route == nil {
		if reply.Status < http.StatusBadRequest && sent.Method != http.MethodOptions && strings.HasPrefix(sent.URL.Path, "/v1/") {
			return fmt.Errorf("it has no such route, yet the server answered %d", reply.Status)
		}
		return nil
	}
	takes := route.Operation.RequestBody
	takesJSON := takes != nil && takes.Value.Content["application/json"] != nil
	returns := route.Operation.Responses.Status(reply.Status)
	returnsBytes := returns != nil && (returns.Value.Content["*/*"] != nil || returns.Value.Content["text/event-stream"] != nil)

	// The server forgives more than the file promises; a test says when it relies on that.
	accepted := reply.Status < http.StatusBadRequest && !sent.URL.Query().Has("_lenient")
	request := sent.Clone(context.Background())
	request.Body = io.NopCloser(strings.NewReader(body))
	request.Header.Set("Content-Type", "application/json")
	input := &openapi3filter.RequestValidationInput{Request: request, PathParams: params, Route: route, Options: &openapi3filter.Options{
		AuthenticationFunc: openapi3filter.NoopAuthenticationFunc, IncludeResponseStatus: true,
		ExcludeRequestBody:  !accepted || !takesJSON || !json.Valid([]byte(body)),
		ExcludeResponseBody: returnsBytes || sent.Method == http.MethodHead,
	}}
	if accepted {
		if err := openapi3filter.ValidateRequest(context.Background(), input); err != nil {
			return err
		}
		for name := range sent.URL.Query() {
			if route.Operation.Parameters.GetByInAndName("query", name) == nil {
				return fmt.Errorf("it lacks the parameter %q", name)
			}
		}
	}
	if reply.Status == http.StatusNotModified || sent.Method == http.MethodHead {
		return nil
	}
	return openapi3filter.ValidateResponse(context.Background(), (&openapi3filter.ResponseValidationInput{
		RequestValidationInput: input, Status: reply.Status, Header: reply.Header, Options: input.Options,
	}).SetBodyBytes([]byte(reply.Body)))
}
