package auth

import (
	"crypto/x509"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
)

// Certificates authenticates requests by the client certificate that the TLS handshake verified.
type Certificates struct {
	// grants is by common name; "*" is for every other.
	grants map[string]Grant
}

// NewCertificates reads rules of the form NAME=ROLE or NAME=ROLE:PREFIX. A
// certificate that no rule names gets the role in its organizational unit, if any.
func NewCertificates(rules []string) (*Certificates, error) {
	c := &Certificates{grants: map[string]Grant{}}
	for _, rule := range rules {
		name, access, ok := strings.Cut(rule, "=")
		if !ok {
			return nil, fmt.Errorf("certificate rule %q must be NAME=ROLE or NAME=ROLE:PREFIX", rule)
		}
		roleName, prefix, _ := strings.Cut(access, ":")
		role, err := ParseRole(roleName)
		if err != nil {
			return nil, fmt.Errorf("certificate rule %q: %w", rule, err)
		}
		c.grants[strings.TrimSpace(name)] = Grant{Role: role, Prefix: prefix}
	}
	return c, nil
}

// Authenticate returns the grant of a request's client certificate.
func (c *Certificates) Authenticate(r *http.Request) (*Grant, error) {
	if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
		return nil, tidemark.ErrUnauthorized.Errorf("this server needs a client certificate signed by its client CA, and none was presented")
	}
	leaf := r.TLS.VerifiedChains[0][0]
	// A connection can outlive the certificate it was made with.
	if time.Now().After(leaf.NotAfter) {
		return nil, tidemark.ErrUnauthorized.Errorf("the client certificate expired at %s", leaf.NotAfter.Format(time.RFC3339))
	}
	grant, ok := c.grantOf(leaf)
	if !ok {
		return nil, tidemark.ErrForbidden.Errorf("client certificate %q has no role: the server needs a --tls-client-role for it", leaf.Subject.CommonName)
	}
	grant.Identity = "cert:" + leaf.Subject.CommonName
	return &grant, nil
}

func (c *Certificates) grantOf(leaf *x509.Certificate) (Grant, bool) {
	if grant, ok := c.grants[leaf.Subject.CommonName]; ok {
		return grant, true
	}
	for _, unit := range leaf.Subject.OrganizationalUnit {
		if role, err := ParseRole(unit); err == nil {
			return Grant{Role: role}, true
		}
	}
	grant, ok := c.grants["*"]
	return grant, ok
}
