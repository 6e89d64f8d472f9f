package auth

import (
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/lestrrat-go/jwx/v3/jwk"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxJWKS = 1 << 20
	// maxKeys bounds the signature checks that a token with no key id can cost.
	maxKeys      = 100
	fetchTimeout = 5 * time.Second
	// minSecret is the least that RFC 7518 allows for HS256.
	minSecret = 32
)

func readJWKS(path string) ([]byte, error) {
	// Opening a pipe could block for ever, and it cannot be read twice.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a regular file")
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readBounded(file)
}

var issuerClient = &http.Client{Timeout: fetchTimeout, CheckRedirect: func(next *http.Request, via []*http.Request) error {
	if via[0].URL.Scheme == "https" && next.URL.Scheme != "https" {
		return errors.New("it redirects from HTTPS to HTTP")
	} else if len(via) > 5 {
		return errors.New("it redirects too often")
	}
	return nil
}}

func fetchJWKS(ctx context.Context, url string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	// Fetches are too rare to keep a connection for.
	request.Close = true
	request.Header.Set("Accept", "application/jwk-set+json, application/json")
	response, err := issuerClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("it answered %d", response.StatusCode)
	}
	return readBounded(response.Body)
}

func readBounded(r io.Reader) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(r, maxJWKS+1))
	if len(text) > maxJWKS {
		return nil, errors.New("it is larger than 1 MiB")
	}
	return text, err
}

// parseJWKS returns the keys that can check a signature, each under a name that changes if the key does, and why others were skipped.
// A published set may hold no secret, since whoever can fetch it could sign.
func parseJWKS(text []byte, published bool) (_ map[string]jwk.Key, skipped, _ error) {
	var set struct{ Keys []json.RawMessage }
	if err := json.Unmarshal(toUTF8(text), &set); err != nil || set.Keys == nil {
		return nil, nil, errors.New(`it is not a JWKS, which is JSON like {"keys": [{"kty": "EC", ...}]}`)
	} else if len(set.Keys) > maxKeys {
		return nil, nil, fmt.Errorf("it holds %d keys: the limit is %d", len(set.Keys), maxKeys)
	}
	keys := map[string]jwk.Key{}
	var faults []error
	for i, member := range set.Keys {
		key, err := parseKey(member, published)
		if err != nil {
			faults = append(faults, fmt.Errorf("key %d: %w", i+1, err))
			continue
		}
		if use, _ := key.KeyUsage(); use != "" && use != jwk.ForSignature.String() {
			continue
		}
		if operations, limited := key.KeyOps(); limited && !slices.Contains(operations, jwk.KeyOpVerify) && !slices.Contains(operations, jwk.KeyOpSign) {
			continue
		}
		id, _ := key.KeyID()
		algorithm, _ := key.Algorithm()
		thumbprint, err := key.Thumbprint(crypto.SHA256)
		if err != nil {
			return nil, nil, err
		}
		keys[fmt.Sprintf("%x %v %s", thumbprint, algorithm, id)] = key
	}
	// An issuer may publish kinds of key that are unknown here, beside those that it signs with.
	if len(faults) > 0 && len(faults) == len(set.Keys) {
		return nil, nil, faults[0]
	}
	return keys, errors.Join(faults...), nil
}

func parseKey(text []byte, published bool) (jwk.Key, error) {
	key, err := jwk.ParseKey(text)
	if err != nil {
		return nil, err
	}
	secret, symmetric := key.(jwk.SymmetricKey)
	if private, _ := jwk.IsPrivateKey(key); published && (private || symmetric) {
		return nil, errors.New("it is a secret, which only a file may hold")
	} else if !symmetric {
		return key.PublicKey()
	}
	if octets, _ := secret.Octets(); len(octets) < minSecret {
		return nil, fmt.Errorf("a shared secret needs at least %d bytes", minSecret)
	}
	return key, nil
}

// toUTF8 decodes JSON that was saved in UTF-16 or with a byte-order mark. It begins with ASCII, so a zero gives away the order.
func toUTF8(text []byte) []byte {
	unmarked := unicode.UTF8
	if len(text) > 1 && text[0] == 0 {
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	} else if len(text) > 1 && text[1] == 0 {
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	// These decoders replace what is invalid, and do not fail.
	text, _, _ = transform.Bytes(unicode.BOMOverride(unmarked.NewDecoder()), text)
	return text
}
