package objects

import "testing"

func FuzzCursorRoundTrips(f *testing.F) {
	f.Add(position{asOf: 2, bound: 1, key: "a b"}.String())
	f.Fuzz(func(t *testing.T, cursor string) {
		if p, err := parseCursor(cursor); err == nil {
			if again, err := parseCursor(p.String()); err != nil || again != p {
				t.Errorf("got %v, then %v, %v", p, again, err)
			}
		}
	})
}
