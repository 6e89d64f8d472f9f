package openapi

import (
	"encoding/json"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
)

func TestAWriteTakesAnyJSONValue(t *testing.T) {
	spec, err := openapi3.NewLoader().LoadFromData(JSON())
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{`null`, `{"a":null}`, `[1,null]`, `"a"`, `1.5`, `true`} {
		var write any
		if err := json.Unmarshal([]byte(`{"key":"k","json":`+text+`}`), &write); err != nil {
			t.Fatal(err)
		}
		if err := spec.Components.Schemas["Write"].Value.VisitJSON(write); err != nil {
			t.Errorf("%s is refused: %v", text, err)
		}
	}
}
