package release_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// usage is what a command accepts, and what it cannot do without, each as a phrase.
type usage struct{ Offers, Demands []string }

// commandsOf builds the command line of a source tree with testdata/describe.go in it.
func commandsOf(t *testing.T, source string) (commands map[string]usage) {
	source, err := filepath.EvalSymlinks(source)
	must(t, err)
	describe, err := filepath.Abs("testdata/describe.go")
	must(t, err)
	overlay, err := json.Marshal(map[string]any{"Replace": map[string]string{filepath.Join(source, "cmd/tidemark/overlaid.go"): describe}})
	must(t, err)
	file := filepath.Join(t.TempDir(), "overlay.json")
	must(t, os.WriteFile(file, overlay, 0o644))
	must(t, json.Unmarshal([]byte(run(t, source, "go", "run", "-overlay", file, "./cmd/tidemark", "version")), &commands))
	return commands
}

func commandBreaks(released, current map[string]usage) (breaks []string) {
	for name, was := range released {
		is, ok := current[name]
		if !ok {
			breaks = append(breaks, name+" is gone")
			continue
		}
		for _, offer := range was.Offers {
			if !slices.Contains(is.Offers, offer) {
				breaks = append(breaks, name+" no longer takes "+offer)
			}
		}
		for _, demand := range is.Demands {
			if !slices.Contains(was.Demands, demand) {
				breaks = append(breaks, name+" now needs "+demand)
			}
		}
	}
	slices.Sort(breaks)
	return breaks
}

func TestCompatibilityOfTheCommandLine(t *testing.T) {
	t.Parallel()
	const settings, commands = "internal/settings/settings.go", "cmd/tidemark/"
	released := commandsOf(t, releasedSource(t))
	guard(t, func(t *testing.T, source string) string {
		return strings.Join(commandBreaks(released, commandsOf(t, source)), "\n")
	}, []edit{
		{commands + "main.go", `help:"Delete a key."`, `name:"remove"`, "tidemark rm is gone"},
		{settings, `help:"Deepest JSON."`, `name:"max-depth"`, "serve no longer takes --max-nesting with a value"},
		{settings, `default:"250ms"`, `default:"1s"`, `serve no longer takes --poll-interval by default "250ms"`},
		{settings, `help:"Pack history older`, `default:"24h" help:"`, `serve no longer takes --retention by default ""`},
		{settings, `placeholder:"DIR"`, `env:"-"`, "token list no longer takes --data-dir from $TIDEMARK_DATA_DIR"},
		{commands + "connect.go", `short:"m"`, "", "put no longer takes --description as -m"},
		{commands + "warm.go", `negatable:""`, "", "warm no longer takes --bodies negated"},
		{commands + "warm.go", `optional:""`, "", "warm now needs argument 1"},
		{commands + "token.go", "read,write,admin", "read,write", "token create no longer takes --role set to admin"},
		{commands + "token.go", `help:"Who it is for`, `required:"" help:"`, "token create now needs --name"},
	}, []edit{
		{file: settings, old: "type Limits struct {", new: "type Limits struct {\n\tAdded int `default:\"1\"`"},
		{file: commands + "main.go", old: `help:"Delete a key."`, new: `name:"remove" aliases:"rm"`},
	})
}
