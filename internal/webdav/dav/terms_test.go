package dav

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func headerOf(lines string) http.Header {
	header := http.Header{"Date": {"Mon, 05 Jan 2026 10:00:00 GMT"}}
	for line := range strings.SplitSeq(lines, "\n") {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
	return header
}

func TestTermsFollowTheRulesForSharedCaches(t *testing.T) {
	for lines, want := range map[string]string{
		"Etag: x":                             "true any any []",
		`Cache-Control: Private="Set-Cookie"`: "false any any []",
		"Cache-Control: public\nCache-Control: NO-STORE":         "false any any []",
		`Cache-Control: note="no-store, private", max-age="5"`:   "true 5s any []",
		"Cache-Control: max-age=5, max-age=9, stale-if-error=7":  "true 5s 7s []",
		"Cache-Control: max-age=5, s-maxage=9":                   "true 9s 0s []",
		"Cache-Control: max-age=-1":                              "true 0s any []",
		"Cache-Control: max-age=99999999999999, must-revalidate": "true any 0s []",
		"Cache-Control: no-cache, max-age=5":                     "true 0s 0s []",
		"Pragma: no-cache":                                       "true 0s 0s []",
		"Expires: Mon, 05 Jan 2026 10:00:30 GMT":                 "true 30s any []",
		"Expires: 0":                                             "true 0s any []",
		"Vary: accept-encoding, Authorization,accept":            "true any any [Accept]",
		"Vary: *": "false any any []",
	} {
		terms := TermsOf(headerOf(lines))
		if got := strings.ReplaceAll(fmt.Sprint(terms.Storable, terms.Lifetime, terms.Stale, terms.Vary), unlimited.String(), "any"); got != want {
			t.Errorf("%q: got %s, want %s", lines, got, want)
		}
	}
}

func TestOnlyCoarseValidatorsOfANewFileAreUnsettled(t *testing.T) {
	const now, old = "Last-Modified: Mon, 05 Jan 2026 10:00:00 GMT", "Last-Modified: Mon, 05 Jan 2026 09:59:58 GMT"
	for lines, want := range map[string]bool{
		now: true, now + "\nEtag: W/\"a\"": true, now + "\nEtag: \"695b8ba0-3\"": true,
		now + "\nEtag: \"a\"": false, old + "\nEtag: W/\"a\"": false, "Etag: W/\"a\"": false,
	} {
		if Unsettled(headerOf(lines)) != want {
			t.Errorf("%q: want %t", lines, want)
		}
	}
}
