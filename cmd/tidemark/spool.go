package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
)

// spool holds one value at a time: in memory if it is small, else in a temporary file.
// An import needs all of a value before it can tell whether, and under which key, to store it.
type spool struct {
	meter *progress
	size  int64
	small []byte
	file  *os.File
}

func (s *spool) reset() { s.size, s.small = 0, s.small[:0] }

func (s *spool) Write(p []byte) (int, error) {
	if s.size+int64(len(p)) <= smallValue {
		s.small = append(s.small, p...)
	} else if err := s.spill(p); err != nil {
		return 0, fmt.Errorf("a large value needs room in the temporary folder: %w", err)
	}
	s.size += int64(len(p))
	s.meter.add(0, int64(len(p)))
	return len(p), nil
}

func (s *spool) spill(p []byte) (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp("", "tidemark-import-*"); err != nil {
			return err
		}
		// Where the system allows this, the file is gone even after a crash.
		_ = os.Remove(s.file.Name())
	}
	if s.size <= smallValue {
		if _, err := s.file.WriteAt(s.small, 0); err != nil {
			return err
		}
	}
	_, err = s.file.WriteAt(p, s.size)
	return err
}

// contents is valid until the next reset.
func (s *spool) contents() *io.SectionReader {
	if s.size <= smallValue {
		return io.NewSectionReader(bytes.NewReader(s.small), 0, s.size)
	}
	return io.NewSectionReader(s.file, 0, s.size)
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}
