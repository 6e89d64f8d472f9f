package httpapi

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/tidemark-db/tidemark/internal/webdav/dav"
)

// forServeContent returns the request in a form that http.ServeContent answers as RFC 9110 says.
// Left alone, it refuses unknown units and large numbers, serves ranges to HEAD and a suffix
// of no bytes, and reads only the first line of a list.
func forServeContent(r *http.Request, size int64) *http.Request {
	if r.Header["Range"] == nil && len(r.Header["If-Match"]) < 2 && len(r.Header["If-None-Match"]) < 2 {
		return r
	}
	r = r.Clone(r.Context())
	for _, name := range [...]string{"If-Match", "If-None-Match"} {
		if lines := r.Header[name]; len(lines) > 1 {
			r.Header.Set(name, strings.Join(lines, ","))
		}
	}
	asked, validator := r.Header["Range"], r.Header["If-Range"]
	r.Header.Del("Range")
	if r.Method == http.MethodGet && size > 0 && len(asked) == 1 && (validator == nil || len(validator) == 1 && validator[0] != "") {
		r.Header.Set("Range", plainRanges(asked[0], size))
	}
	return r
}

// plainRanges rewrites a Range header as offsets within the value. It returns
// nothing for one that is to be ignored, and a range past the end for one that is to be refused.
func plainRanges(header string, size int64) string {
	unit, set, _ := strings.Cut(header, "=")
	if !strings.EqualFold(unit, "bytes") || strings.Trim(set, ", \t") == "" {
		return ""
	}
	var spans []span
	for spec := range strings.SplitSeq(set, ",") {
		if spec = strings.TrimSpace(spec); spec == "" {
			continue
		}
		s, valid := parseSpan(spec, size)
		if !valid {
			spans = nil
			break
		}
		switch n := len(spans); {
		case s.first > s.last:
			// Others may still be satisfiable.
		case n > 0 && s.first <= spans[n-1].last+1 && spans[n-1].first <= s.last+1:
			spans[n-1] = span{min(s.first, spans[n-1].first), max(s.last, spans[n-1].last)}
		case n == dav.MaxRanges:
			return ""
		default:
			spans = append(spans, s)
		}
	}
	if spans == nil {
		return fmt.Sprintf("bytes=%d-", size)
	}
	specs := make([]string, len(spans))
	for i, s := range spans {
		specs[i] = fmt.Sprintf("%d-%d", s.first, s.last)
	}
	return "bytes=" + strings.Join(specs, ",")
}

// span includes both its ends. It is unsatisfiable if first is greater than last.
type span struct{ first, last int64 }

func parseSpan(spec string, size int64) (s span, valid bool) {
	from, to, hyphen := strings.Cut(spec, "-")
	first, hasFirst := parseOffset(from)
	last, hasLast := parseOffset(to)
	switch {
	case from == "":
		return span{max(size-last, 0), size - 1}, hasLast
	case to == "":
		return span{first, size - 1}, hyphen && hasFirst
	}
	return span{first, min(last, size-1)}, hasFirst && hasLast && first <= last
}

// parseOffset takes a number that is too large for the largest.
func parseOffset(digits string) (int64, bool) {
	digits = strings.TrimSpace(digits)
	n, err := strconv.ParseUint(digits, 10, 63)
	return int64(n), err == nil || errors.Is(err, strconv.ErrRange) && strings.Trim(digits, "0123456789") == ""
}
