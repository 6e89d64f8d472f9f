// The test of the command line lays this file over cmd/tidemark. It reports from
// the parser's own model, since --help leaves out some defaults and hidden flags.
package main

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/alecthomas/kong"
)

type describedCommand struct{ Offers, Demands []string }

// BeforeReset is the first hook that kong calls. It prints every command, and exits.
func (*cli) BeforeReset(ctx *kong.Context) error {
	commands := map[string]describedCommand{}
	describeNode(commands, "tidemark", ctx.Model.Node, nil)
	if err := json.NewEncoder(os.Stdout).Encode(commands); err != nil {
		return err
	}
	os.Exit(0)
	return nil
}

func describeNode(commands map[string]describedCommand, path string, node *kong.Node, inherited []*kong.Flag) {
	var c describedCommand
	flags := slices.Concat(inherited, node.Flags)
	for _, flag := range flags {
		for _, name := range append([]string{flag.Name}, flag.Aliases...) {
			c.addFlag("--"+name, flag)
		}
		if flag.Required {
			c.Demands = append(c.Demands, "--"+flag.Name)
		}
	}
	for i, argument := range node.Positional {
		name := fmt.Sprint("argument ", i+1)
		c.addValue(name, argument)
		if argument.Required {
			c.Demands = append(c.Demands, name)
		}
	}
	if len(node.Children) > 0 && node.DefaultCmd == nil {
		c.Demands = append(c.Demands, "a subcommand")
	}
	commands[path] = c
	for _, child := range node.Children {
		for _, name := range append([]string{child.Name}, child.Aliases...) {
			describeNode(commands, path+" "+name, child, flags)
		}
	}
}

func (c *describedCommand) offer(format string, args ...any) {
	c.Offers = append(c.Offers, fmt.Sprintf(format, args...))
}

func (c *describedCommand) addFlag(name string, flag *kong.Flag) {
	c.addValue(name, flag.Value)
	if flag.Short != 0 {
		c.offer("%s as -%c", name, flag.Short)
	}
	if flag.Tag.Negatable != "" {
		c.offer("%s negated (%s)", name, flag.Tag.Negatable)
	}
	for _, variable := range flag.Envs {
		if variable != "-" {
			c.offer("%s from $%s", name, variable)
		}
	}
}

func (c *describedCommand) addValue(name string, value *kong.Value) {
	if value.IsBool() {
		c.offer("%s as a switch", name)
	} else {
		c.offer("%s with a value", name)
	}
	if !value.Required {
		c.offer("%s by default %q", name, value.Default)
	}
	if value.IsCumulative() {
		c.offer("%s repeated", name)
	}
	if value.Enum != "" {
		for _, choice := range value.EnumSlice() {
			c.offer("%s set to %s", name, choice)
		}
	}
}
