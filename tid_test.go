package tidemark_test

import (
	"net/url"
	"testing"

	"github.com/tidemark-db/tidemark"
)

func TestBeforeIsReadAsPeopleTypeIt(t *testing.T) {
	const tid = 1797500000000000
	for text, want := range map[string]tidemark.TID{
		" 1797500000000000\n": tid, `"1797500000000000"`: tid, "2026-12-17T09:33:20Z": tid, "2026-12-17t09:33:20z": tid,
		"2026-12-17 09:33:20": tid, "2026-12-17T10:33:20+01:00": tid, "2026-12-17T10:33:20 01:00": tid, "2026-12-17 09:33:20+00": tid,
		"2026-12-17T09:33:20.0000001Z": tid + 1, "2026-12-17": 1797465600000000, "0": 1, "1900-01-01": 1,
		"1.7975e+15": tid, "1797500000000000.0": tid, "1e16": 0, "": 0, "-1": 0, "1.5": 0, "17/12/2026": 0, "99999999999999999999": 0,
	} {
		if got, err := tidemark.ParseBefore(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v; want %d", text, got, err, want)
		}
	}
}

func FuzzBeforeIsPositiveAndStable(f *testing.F) {
	f.Add("2026-12-17 10:33:20 01:00")
	f.Fuzz(func(t *testing.T, text string) {
		if tid, err := tidemark.ParseBefore(text); err == nil {
			if again, _ := tidemark.ParseBefore(tid.String()); tid < 1 || again != tid {
				t.Errorf("got %d, then %d", tid, again)
			}
		}
	})
}

func FuzzValidKeySurvivesURLResolution(f *testing.F) {
	f.Add("a//b%2F/...")
	f.Fuzz(func(t *testing.T, key string) {
		resolved := new(url.URL).ResolveReference(&url.URL{Path: "/v1/" + key})
		if tidemark.Key(key).Validate() == nil && resolved.Path != "/v1/"+key {
			t.Errorf("became %q", resolved.Path)
		}
	})
}
