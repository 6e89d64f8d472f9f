package pg

import "testing"

func TestHomeIsFoundOrRefused(t *testing.T) {
	own, foreign := []storeSchema{{name: "public", owned: true}}, []storeSchema{{name: "public"}}
	for name, c := range map[string]struct {
		surroundings
		want string
	}{
		"an empty database":                    {surroundings{path: []string{"app", "public"}}, "app"},
		"no schema to use":                     {surroundings{}, ""},
		"another's store, first on the path":   {surroundings{path: []string{"public"}, stores: foreign}, "public"},
		"its own store, later on the path":     {surroundings{path: []string{"app", "public"}, stores: own}, "public"},
		"another's store, later on the path":   {surroundings{path: []string{"app", "public"}, stores: foreign}, ""},
		"its own store, on the built-in path":  {surroundings{path: []string{"app"}, stores: own}, "public"},
		"its own store, on neither path":       {surroundings{path: []string{"public"}, stores: []storeSchema{{name: "app", owned: true}}}, ""},
		"the URL names a new schema":           {surroundings{path: []string{"app"}, pathInURL: true, stores: own}, "app"},
		"the URL names that and the old one":   {surroundings{path: []string{"app", "public"}, pathInURL: true, stores: own}, ""},
		"two stores, of which the first is it": {surroundings{path: []string{"z", "public"}, stores: append(own, storeSchema{name: "z"})}, "z"},
	} {
		if got, err := c.home(); got.name != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%s: got %q, %v", name, got.name, err)
		}
	}
}
