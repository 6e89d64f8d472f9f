package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/cmd/tidemark/internal/child"
)

type lockCommand struct {
	clientFlags
	Key     tidemark.Key  `arg:"" help:"The lock's key."`
	Command []string      `arg:"" passthrough:"partial" type:"words" help:"The command and its arguments, after --."`
	TTL     time.Duration `name:"ttl" env:"-" default:"15s" help:"How long the lock outlives a holder that has died, and how long an outage the command outlives."`
	Wait    time.Duration `env:"-" placeholder:"DURATION" help:"Give up if the lock is not free within this time (default: wait for ever)."`
}

func (*lockCommand) Help() string {
	return `The command gets the lock's token in TIDEMARK_FENCE, and the id of its lease in TIDEMARK_LEASE. If the lock is lost, the command
and its children get SIGTERM, and SIGKILL a fifteenth of the ttl later. The exit status is the command's, but never 0 if the lock was lost.

Examples:

	tidemark lock locks/backup -- ./backup.sh --full
	tidemark lock locks/deploy --wait 1m --ttl 30s -- make deploy`
}

// exitStatus ends the program with a status, and nothing more to say.
type exitStatus int

func (e exitStatus) Error() string { return fmt.Sprint("exit status ", int(e)) }

func (cmd *lockCommand) Run(ctx context.Context, s streams) error {
	if err := cmd.Key.Validate(); err != nil {
		return err
	}
	if cmd.Command[0] == "--" {
		cmd.Command = cmd.Command[1:]
	}
	if len(cmd.Command) == 0 {
		complain(s, errors.New("give a command after -- (see --help)"))
		return exitStatus(2)
	}
	// Before the wait, which may be long.
	if _, err := exec.LookPath(cmd.Command[0]); err != nil {
		if complain(s, err); errors.Is(err, os.ErrPermission) {
			return exitStatus(126)
		}
		return exitStatus(127)
	}
	// It would keep the cache from the command for as long as that runs.
	cmd.Client = ""
	// A signal ends the wait, but once the command runs it is the command's.
	return cmd.with(context.WithoutCancel(ctx), s, func(c *client.Client) error {
		lease, lock, err := cmd.acquire(ctx, c)
		if lease != nil {
			defer cmd.release(ctx, s, lease, lock)
		}
		if err != nil {
			return err
		}
		return cmd.supervise(ctx, s, lease, lock)
	})
}

// acquire begins again if an outage costs it its lease while it waits.
func (cmd *lockCommand) acquire(ctx context.Context, c *client.Client) (lease *client.Lease, lock *client.Lock, err error) {
	if cmd.Wait > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, cmd.Wait)
		defer cancel()
	}
	for again := true; again; {
		var next *client.Lease
		if next, err = c.Lease(ctx, cmd.TTL); err == nil {
			if lease != nil {
				_ = lease.Revoke(ctx)
			}
			lease = next
			lock, err = c.Lock(ctx, cmd.Key, lease)
		}
		again = ctx.Err() == nil && (errors.Is(err, tidemark.ErrLeaseEnded) || lease != nil && errors.Is(err, tidemark.ErrUnavailable))
	}
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("the lock %q was not free within %s, so the command was not run", cmd.Key, cmd.Wait)
	}
	return lease, lock, err
}

func (cmd *lockCommand) release(ctx context.Context, s streams, lease *client.Lease, lock *client.Lock) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), max(cmd.Timeout, time.Second))
	defer cancel()
	if lock != nil {
		// The revocation does the same, only without passing the lock on.
		_ = lock.Unlock(ctx)
	}
	if err := lease.Revoke(ctx); err != nil && lock != nil {
		remark(s, "warning: the lock may stay until its ttl is up: %v", err)
	}
}

// supervise runs the command for as long as the lock is held.
func (cmd *lockCommand) supervise(ctx context.Context, s streams, lease *client.Lease, lock *client.Lock) error {
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, child.Signals...)
	defer signal.Stop(signals)
	if err := cmp.Or(ctx.Err(), lock.Context().Err()); err != nil {
		return cmp.Or(ctx.Err(), context.Cause(lock.Context()))
	}
	command := exec.Command(cmd.Command[0], cmd.Command[1:]...)
	command.Stdin, command.Stdout, command.Stderr = s.in, s.out, s.err
	command.Env = append(os.Environ(), "TIDEMARK_FENCE="+lock.Token().String(), "TIDEMARK_LEASE="+lease.ID())
	running, err := child.Start(command)
	if err != nil {
		complain(s, err)
		return exitStatus(126)
	}
	for {
		select {
		case received := <-signals:
			running.Forward(received)
		case <-running.Done():
			if lock.Context().Err() == nil {
				return exitStatus(running.Status())
			}
			remark(s, "the lock was lost before the command ended: %v", context.Cause(lock.Context()))
			return exitStatus(cmp.Or(running.Status(), 1))
		case <-lock.Context().Done():
			// A lease's context ends a tenth of its ttl before the store could give the lock to another.
			running.Stop(cmd.TTL / 15)
			remark(s, "the command was stopped, since the lock was lost: %v", context.Cause(lock.Context()))
			return exitStatus(cmp.Or(running.Status(), 1))
		}
	}
}
