package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// openFile can be interrupted, since opening a named pipe waits for its other end.
func openFile(ctx context.Context, name string, flag int) (*os.File, error) {
	var file *os.File
	if err := interruptible(ctx, func() (err error) {
		file, err = os.OpenFile(name, flag, 0)
		return err
	}); err != nil {
		return nil, err
	}
	return file, nil
}

// isFile reports whether a name, such as /dev/stdout, leads to an open stream.
func isFile(stream any, name string) bool {
	file, ok := stream.(*os.File)
	if !ok {
		return false
	}
	opened, _ := file.Stat()
	named, _ := os.Stat(name)
	return os.SameFile(opened, named)
}

// linkTarget follows links to the name of a file, which need not exist. It cleans no path, since a ".." may follow a link.
func linkTarget(name string) (string, error) {
	const mostLinks = 40
	for range mostLinks {
		target, err := os.Readlink(name)
		if err != nil {
			return name, nil
		}
		if folder, _ := filepath.Split(name); !filepath.IsAbs(target) {
			target = folder + target
		}
		name = target
	}
	return "", fmt.Errorf("%s: too many links", name)
}

// writeWhole has fn write a file, which gets its name only once it is complete. A pipe or a device is written as it is.
func writeWhole(ctx context.Context, name string, fn func(*os.File) error) error {
	mode, exists := os.FileMode(0o666), false
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		file, err := openFile(ctx, name, os.O_WRONLY)
		if err != nil {
			return err
		}
		return cmp.Or(fn(file), file.Close())
	} else if err == nil {
		mode, exists = info.Mode().Perm(), true
	}
	name, err := linkTarget(name)
	if err != nil {
		return err
	}
	// Most systems allow a name 255 bytes.
	folder, base := filepath.Split(name)
	partial := folder + strings.ToValidUTF8(base[:min(len(base), 100)], "") + "." + rand.Text()[:6] + ".partial"
	file, err := os.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	if exists {
		// The umask may have narrowed it. Some file systems have no modes.
		_ = file.Chmod(mode)
	}
	if err = fn(file); err == nil {
		err = file.Sync()
	}
	if err = cmp.Or(err, file.Close()); err == nil {
		err = os.Rename(file.Name(), name)
	}
	if err != nil {
		_ = os.Remove(file.Name())
	}
	return err
}
