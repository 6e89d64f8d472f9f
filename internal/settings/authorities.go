package settings

import (
	"cmp"
	"crypto/x509"
	"fmt"
	"os"
)

// ReadAuthorities reads the PEM certificates in the file that a flag names.
func ReadAuthorities(flag, path string) (*x509.CertPool, error) {
	text, err := os.ReadFile(path)
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(text) {
		return nil, cmp.Or(err, fmt.Errorf("%s %s holds no PEM certificate", flag, path))
	}
	return pool, nil
}
