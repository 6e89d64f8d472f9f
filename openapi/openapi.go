// Package openapi holds the description of Tidemark's HTTP API.
package openapi

import (
	_ "embed"
	"slices"
	"sync"

	"sigs.k8s.io/yaml"
)

//go:embed openapi.yaml
var source []byte

var converted = sync.OnceValue(func() []byte {
	spec, err := yaml.YAMLToJSON(source)
	if err != nil {
		panic("the embedded OpenAPI file is not YAML: " + err.Error())
	}
	return spec
})

// JSON returns the OpenAPI document.
func JSON() []byte { return slices.Clone(converted()) }
