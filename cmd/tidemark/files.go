package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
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

// writeWhole has fn write a file, which gets its name only once it is complete. A pipe or a device is written as it is.
func writeWhole(ctx context.Context, name string, fn func(*os.File) error) error {
	mode := os.FileMode(0o666)
	if info, err := os.Stat(name); err == nil && !info.Mode().IsRegular() {
		file, err := openFile(ctx, name, os.O_WRONLY)
		if err != nil {
			return err
		}
		return cmp.Or(fn(file), file.Close())
	} else if err == nil {
		mode = info.Mode().Perm()
	}
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	file, err := os.OpenFile(name+"."+rand.Text()[:6]+".partial", os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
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
