package httpapi

import (
	"embed"
	"io/fs"
	"net/http"
	"strings"

	"github.com/tidemark-db/tidemark/internal/auth"
)

//go:embed console
var consoleFiles embed.FS

// consoleRoutes need no credentials: the files hold no data, and the page asks for a token itself.
func (a *API) consoleRoutes() (routes []route) {
	for _, pattern := range []string{"/", "/docs", "/console/*"} {
		routes = append(routes, route{method: "GET HEAD", pattern: pattern, role: auth.Anyone, anyParams: true, handle: a.console})
	}
	return routes
}

func (a *API) console(x *exchange) error {
	name := "console/index.html"
	if strings.HasPrefix(x.request.URL.Path, "/console/") {
		name = x.request.URL.Path[1:]
	}
	if info, err := fs.Stat(consoleFiles, name); err != nil || info.IsDir() {
		return errNoRoute(x)
	}
	x.Header().Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; frame-ancestors 'none'")
	http.ServeFileFS(x, x.request, consoleFiles, name)
	return nil
}
