package server

import (
	"context"
	"net/http"
	"net/http/pprof"
)

func (s *Server) serveProfiles(ctx context.Context) error {
	listener, err := s.listen(ctx, "--pprof-listen", s.settings.PprofListen)
	if err != nil {
		return err
	}
	// There is no cmdline here: it may hold the database's password.
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	s.serve(listener, mux)
	s.logger.Info("serving profiles", "address", listener.Addr().String())
	return nil
}
