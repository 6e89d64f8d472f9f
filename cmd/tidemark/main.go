// Command tidemark runs a Tidemark node, and reads and writes a store from the shell.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"unicode"

	"github.com/alecthomas/kong"

	"github.com/tidemark-db/tidemark/internal/settings"
)

type cli struct {
	Serve         serveCommand         `cmd:"" group:"Server" help:"Run a node."`
	Token         tokenCommand         `cmd:"" group:"Server" help:"Create, list and revoke access tokens."`
	ResetStoreID  resetStoreIDCommand  `cmd:"" group:"Server" help:"Give the store a new id, so that every cache starts afresh."`
	FinishUpgrade finishUpgradeCommand `cmd:"" group:"Server" help:"Drop the stored routines of other releases, once none of their nodes runs."`
	Version       versionCommand       `cmd:"" group:"Server" help:"Print the build."`

	Get     getCommand     `cmd:"" group:"Client" help:"Print a value."`
	Put     putCommand     `cmd:"" group:"Client" help:"Write a value."`
	Rm      rmCommand      `cmd:"" group:"Client" help:"Delete a key."`
	Ls      lsCommand      `cmd:"" group:"Client" help:"List keys."`
	Du      duCommand      `cmd:"" group:"Client" help:"Count the keys and bytes under a prefix."`
	History historyCommand `cmd:"" group:"Client" help:"List the revisions of a key."`
	Log     logCommand     `cmd:"" group:"Client" help:"List transactions, newest first."`
	Watch   watchCommand   `cmd:"" group:"Client" help:"Print changes as they happen, across outages."`
	Lock    lockCommand    `cmd:"" group:"Client" help:"Run a command while holding a lock."`
	Undo    undoCommand    `cmd:"" group:"Client" help:"Reverse a transaction."`
	Revert  revertCommand  `cmd:"" group:"Client" help:"Put a prefix back as it was."`
	Erase   eraseCommand   `cmd:"" group:"Client" help:"Destroy the past values of a key."`
	Export  exportCommand  `cmd:"" group:"Client" help:"Write the keys and values under a prefix as JSON lines."`
	Import  importCommand  `cmd:"" group:"Client" help:"Store the lines of an export, or a folder of files."`
	Pack    packCommand    `cmd:"" group:"Client" help:"Drop old revisions."`
	Status  statusCommand  `cmd:"" group:"Client" help:"Describe the store."`
	Warm    warmCommand    `cmd:"" group:"Client" help:"Fill the caches with a tree of the WebDAV origin."`
}

// streams are a command's standard input, output and error.
type streams struct {
	in       io.Reader
	out, err io.Writer
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal is not caught.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], streams{os.Stdin, os.Stdout, os.Stderr}))
}

// run returns the exit status: 1 if the command failed, 2 if it was not understood, or that of a command that it ran.
func run(ctx context.Context, args []string, s streams) int {
	helped := false
	parser := kong.Must(new(cli), kong.Name("tidemark"),
		kong.Description("A revisioned object store on PostgreSQL that keeps every cache of its data correct."),
		kong.DefaultEnvars("TIDEMARK"), settings.Durations, textArguments, fileArguments, pathArguments, wordArguments,
		kong.Writers(s.out, s.err), kong.Exit(func(int) { helped = true }),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}), kong.BindTo(ctx, (*context.Context)(nil)), kong.Bind(s))
	if len(args) == 0 || args[0] == "help" {
		args = append(args[min(len(args), 1):], "--help")
	}
	command, err := parser.Parse(args)
	switch {
	case helped:
		return 0
	case err != nil:
		complain(s, fmt.Errorf("%w (see --help)", err))
		return 2
	}
	if err := command.Run(); err != nil {
		if status, ok := errors.AsType[exitStatus](err); ok {
			return int(status)
		}
		if ctx.Err() != nil && errors.Is(err, context.Canceled) {
			err = errors.New("interrupted")
		}
		complain(s, err)
		return 1
	}
	return 0
}

// complain prints an error as one line, with nothing in it that a terminal would obey.
func complain(s streams, err error) {
	line := strings.Join(strings.FieldsFunc(err.Error(), unicode.IsControl), " ")
	_, _ = fmt.Fprintln(s.err, "tidemark:", line)
}
