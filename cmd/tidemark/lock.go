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
	Key     tidemark.Key   `arg:"" help:"The lock's key."`
	Command []string       `arg:"" passthrough:"partial" type:"words" help:"The command and its arguments, after --."`
	TTL     time.Duration  `name:"ttl" env:"-" default:"15s" help:"How long the lock outlives a holder that has died. The command outlives an outage of half as long."`
	Wait    *time.Duration `env:"-" placeholder:"DURATION" help:"Give up if the lock is not free within this time; 0 for at once (default: wait for ever)."`
}

func (*lockCommand) Help() string {
	return `The command gets the lock's token in TIDEMARK_FENCE, and the id of its lease in TIDEMARK_LEASE. If the lock is lost, the command
and all that it has started get SIGTERM, and SIGKILL a fifteenth of the ttl later. The exit status is the command's, but never 0 if the lock was lost.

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
	ctx, stop := signal.NotifyContext(ctx, child.Signals()...)
	defer stop()
	return cmd.with(context.WithoutCancel(ctx), s, func(c *client.Client) error {
		lease, lock, err := cmd.acquire(ctx, c)
		if lease == nil {
			return err
		}
		var status exitStatus
		if err == nil {
			status, err = cmd.supervise(ctx, s, lease, lock)
		}
		if lost := cmd.release(ctx, s, lease, lock); err == nil && lost != nil {
			remark(s, "the lock was lost before the command ended: %v", lost)
			status = cmp.Or(status, 1)
		}
		if err != nil {
			return err
		}
		return status
	})
}

// acquire begins again if an outage costs it its lease while it waits.
func (cmd *lockCommand) acquire(ctx context.Context, c *client.Client) (lease *client.Lease, lock *client.Lock, err error) {
	began := time.Now()
	if lease, err = c.Lease(ctx, cmd.TTL); err != nil {
		return nil, nil, err
	}
	if cmd.Wait != nil {
		// However short the wait, a free lock is taken.
		if lock, err = c.TryLock(ctx, cmd.Key, lease); !errors.Is(err, client.ErrLockHeld) {
			return lease, lock, err
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, began.Add(*cmd.Wait))
		defer cancel()
	}
	lock, err = c.Lock(ctx, cmd.Key, lease)
	for ctx.Err() == nil && (errors.Is(err, tidemark.ErrLeaseEnded) || errors.Is(err, tidemark.ErrUnavailable)) {
		var next *client.Lease
		if next, err = c.Lease(ctx, cmd.TTL); err == nil {
			_ = lease.Revoke(ctx)
			lease = next
			lock, err = c.Lock(ctx, cmd.Key, lease)
		}
	}
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("the lock %q was not free within %s, so the command was not run", cmd.Key, *cmd.Wait)
	} else if err != nil && ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	return lease, lock, err
}

// release returns why the lock was lost, if it was.
func (cmd *lockCommand) release(ctx context.Context, s streams, lease *client.Lease, lock *client.Lock) (lost error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), max(cmd.Timeout, time.Second))
	defer cancel()
	if lock != nil && lock.Context().Err() != nil {
		lost = context.Cause(lock.Context())
	} else if lock != nil {
		if err := lock.Unlock(ctx); errors.Is(err, client.ErrLockLost) {
			lost = err
		}
	}
	if err := lease.Revoke(ctx); err != nil && lock != nil && lost == nil {
		remark(s, "warning: the lock may stay until its ttl is up: %v", err)
	}
	return lost
}

// supervise runs the command for as long as the lock is held.
func (cmd *lockCommand) supervise(ctx context.Context, s streams, lease *client.Lease, lock *client.Lock) (exitStatus, error) {
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, child.Signals()...)
	defer signal.Stop(signals)
	if ctx.Err() != nil {
		return 0, errors.New("interrupted")
	} else if lock.Context().Err() != nil {
		return 0, context.Cause(lock.Context())
	}
	command := exec.Command(cmd.Command[0], cmd.Command[1:]...)
	command.Stdin, command.Stdout, command.Stderr = s.in, s.out, s.err
	command.Env = append(os.Environ(), "TIDEMARK_FENCE="+lock.Token().String(), "TIDEMARK_LEASE="+lease.ID())
	running, err := child.Start(command)
	if err != nil {
		complain(s, err)
		return 126, nil
	}
	for {
		select {
		case received := <-signals:
			running.Forward(received)
			continue
		case <-running.Done():
		case <-lock.Context().Done():
			// A lease's context ends a tenth of its ttl before the store could give the lock to another.
			running.Stop(cmd.TTL / 15)
		}
		return exitStatus(running.Status()), nil
	}
}
