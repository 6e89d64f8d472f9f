package integration_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/lestrrat-go/jwx/v3/jwa"
	"github.com/lestrrat-go/jwx/v3/jwk"
	"github.com/lestrrat-go/jwx/v3/jws"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

// signer is one key of an issuer.
type signer struct {
	algorithm jwa.SignatureAlgorithm
	key       jwk.Key
}

func sure[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func signerOf[K any](id string, algorithm jwa.SignatureAlgorithm, private K) signer {
	key := sure(jwk.Import(private))
	if id != "" {
		sure(0, key.Set(jwk.KeyIDKey, id))
	}
	return signer{algorithm, key}
}

func newSigner(id string) signer {
	return signerOf(id, jwa.ES256(), sure(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))
}

// claims are changes to those of a good token. One that is omitted{} is left out.
type (
	claims  map[string]any
	omitted struct{}
)

func (c claims) payload() []byte {
	all := claims{"iss": "https://app.example", "aud": "tidemark", "sub": "ada", "exp": time.Now().Unix() + 3600, "tidemark_role": "write"}
	maps.Copy(all, c)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == omitted{} })
	return []byte(toJSON(all))
}

func (s signer) sign(payload []byte) string {
	return string(sure(jws.Sign(payload, jws.WithKey(s.algorithm, s.key))))
}

func (s signer) mint(c claims) string { return s.sign(c.payload()) }

func jwksOf(signers ...signer) string {
	keys := []jwk.Key{}
	for _, s := range signers {
		if s.algorithm.IsSymmetric() {
			keys = append(keys, s.key)
		} else {
			keys = append(keys, sure(s.key.PublicKey()))
		}
	}
	return `{"keys":` + toJSON(keys) + `}`
}

func jwksFile(t testing.TB, text string) string {
	path := filepath.Join(t.TempDir(), "jwks.json")
	sure(0, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func trusting(keys string) testnode.Option {
	return func(s *settings.Node) {
		s.Auth, s.JWTKeys, s.JWTIssuer, s.JWTAudience = "token", keys, "https://app.example", "tidemark"
	}
}

// publisher serves a JWKS, or whatever it is told to.
type publisher struct {
	url     string
	fetches atomic.Int64
	answer  atomic.Pointer[http.HandlerFunc]
}

func newPublisher(t *testing.T, text string) *publisher {
	p := new(publisher)
	p.publish(text)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.fetches.Add(1)
		(*p.answer.Load())(w, r)
	}))
	t.Cleanup(server.Close)
	p.url = server.URL
	return p
}

func (p *publisher) set(answer http.HandlerFunc) { p.answer.Store(&answer) }

func (p *publisher) publish(text string) {
	p.set(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) })
}

func TestSignedTokenGivesItsRoleAndPrefixHoweverItIsSent(t *testing.T) {
	t.Parallel()
	key := newSigner("1")
	kinds := []signer{
		key, signerOf("rsa", jwa.PS256(), sure(rsa.GenerateKey(rand.Reader, 2048))),
		signerOf("", jwa.EdDSA(), ed25519.NewKeyFromSeed(make([]byte, 32))), signerOf("secret", jwa.HS256(), []byte(rand.Text()+rand.Text())),
	}
	n := testnode.New(t, trusting(jwksFile(t, strings.Replace(jwksOf(kinds...), "[", `[{"kty":"of the future"},`, 1))))
	for _, kind := range kinds {
		n.As(kind.mint(claims{"aud": []string{"other", "tidemark"}, "nbf": time.Now().Unix() + 20})).Get("/v1/status").Want(200)
	}
	stored := n.As(n.NewToken(auth.Admin, ""))
	identity := func(tid tidemark.TID) string {
		return testnode.Decode[wire.LogEntry](stored.Get("/v1/transactions/" + tid.String())).Identity
	}
	for _, subject := range []string{identity(stored.Put("theirs", "x")), strings.Repeat("é", 500)} {
		equal(t, "identity", identity(n.As(key.mint(claims{"sub": subject})).Put("theirs", "x")), "jwt:"+subject)
	}

	signed := key.mint(claims{"tidemark_prefix": "ada/"})
	ada := n.As(signed)
	ada.Put("ada/k", "v")
	ada.Get("/v1/objects/theirs").WantError(403, tidemark.ErrForbidden)
	n.As(key.mint(claims{"tidemark_role": "read"})).Do("PUT", "/v1/objects/k", "v").WantError(403, tidemark.ErrForbidden)
	n.Get("/v1/objects/ada/k", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("any:"+signed))).WantValue("v")
	equal(t, "transactions on a websocket", len(ada.Subscribe("since=0").Sync()), 1)

	const stream = "/v1/invalidations/stream?snapshot=true&access_token="
	events := stored.Get(stream+signed, wire.HeaderBrief, "1").Want(200).Body
	equal(t, "events hold only her key", strings.Contains(events, "ada/k") && !strings.Contains(events, "theirs"), true)
	said := events
	for _, refused := range []testnode.Reply{
		n.Get(stream + stored.Token).Want(401), n.Get(stream + signed + "A").Want(401), n.Get(stream).Want(401),
		n.Get(stream + signed + "&access_token=" + signed).Want(400), n.Get(stream + signed + "&since=x").Want(400),
		n.Get("/v1/objects/ada/k?access_token=" + signed).Want(401), n.Get("/v1/invalidations?since=0&access_token=" + signed).Want(401),
		ada.Get("/v1/status?access_token=" + signed).Want(400),
	} {
		said += refused.Body + fmt.Sprint(refused.Header)
	}
	for _, part := range append(strings.Split(signed, "."), stored.Token) {
		equal(t, "a token shows", strings.Contains(said+n.Log(), part), false)
	}
}

func TestSignedTokenIsRefusedWithItsFault(t *testing.T) {
	t.Parallel()
	private := sure(rsa.GenerateKey(rand.Reader, 2048))
	key, rsaKey, pinned, forEncryption := newSigner("1"), signerOf("rsa", jwa.RS256(), private), signerOf("pinned", jwa.RS512(), private), newSigner("enc")
	sure(0, forEncryption.key.Set(jwk.KeyUsageKey, "enc"))
	sure(0, pinned.key.Set(jwk.AlgorithmKey, jwa.RS512()))
	n := testnode.New(t, trusting(jwksFile(t, jwksOf(key, rsaKey, pinned, forEncryption))))
	encode := base64.RawURLEncoding.EncodeToString
	unsigned := func(header string) string { return encode([]byte(header)) + "." + encode(claims{}.payload()) }
	withHMAC := func(header string, secret []byte) string {
		text, mac := unsigned(header), hmac.New(sha256.New, secret)
		mac.Write([]byte(text))
		return text + "." + encode(mac.Sum(nil))
	}
	public := sure(x509.MarshalPKIXPublicKey(&private.PublicKey))
	good, admin := strings.Split(key.mint(nil), "."), claims{"tidemark_role": "admin"}.payload()
	n.As(strings.Join(good, ".")).Get("/v1/status").Want(200)
	for mention, tokens := range map[string][]string{
		"signed": {unsigned(`{"alg":"none"}`) + ".", unsigned(`{"alg":"none","kid":"1"}`) + "." + good[2], unsigned(`{"alg":"NoNe"}`) + ".", unsigned(`{}`) + ".", "..", "a.b.c"},
		"does not suit": {
			withHMAC(`{"alg":"HS256","kid":"rsa"}`, public), withHMAC(`{"alg":"HS256"}`, pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public})),
			withHMAC(`{"alg":"HS256","kid":"rsa"}`, nil), signerOf("pinned", jwa.RS256(), private).mint(nil),
			signerOf("1", jwa.RS256(), private).mint(nil), signer{jwa.ES512(), key.key}.mint(nil),
		},
		"signature is wrong": {newSigner("1").mint(nil), newSigner("").mint(nil), good[0] + "." + encode(admin) + "." + good[2]},
		"not among":          {newSigner("2").mint(nil), forEncryption.mint(nil)},
		"well-formed":        {key.sign([]byte("[]")), key.sign(append([]byte(`{"tidemark_role":"read",`), admin[1:]...)), key.sign([]byte(`{"sub":"\ud800"}`))},
		"the limit":          {key.mint(claims{"padding": strings.Repeat("x", 20000)})},
		"--jwt-issuer":       {key.mint(claims{"iss": "https://app.example/"}), key.mint(claims{"iss": omitted{}})},
		"--jwt-audience":     {key.mint(claims{"aud": "other"}), key.mint(claims{"aud": []string{}}), key.mint(claims{"aud": omitted{}})},
		"claim exp":          {key.mint(claims{"exp": omitted{}}), key.mint(claims{"exp": nil}), key.mint(claims{"exp": "never"}), key.mint(claims{"exp": time.Now().UnixMilli()})},
		"expired at":         {key.mint(claims{"exp": time.Now().Unix() - 1}), key.mint(claims{"exp": 0})},
		"not valid before":   {key.mint(claims{"nbf": time.Now().Unix() + 600})},
		"claim sub":          {key.mint(claims{"sub": omitted{}}), key.mint(claims{"sub": 7}), key.mint(claims{"sub": "a\x00"}), key.mint(claims{"sub": strings.Repeat("x", 1001)})},
		"tidemark_role":      {key.mint(claims{"tidemark_role": omitted{}}), key.mint(claims{"tidemark_role": "anyone"}), key.mint(claims{"tidemark_role": []string{"admin"}})},
		"tidemark_prefix":    {key.mint(claims{"tidemark_prefix": nil}), key.mint(claims{"tidemark_prefix": 7}), key.mint(claims{"tidemark_prefix": []string{"a/"}})},
	} {
		for _, signed := range tokens {
			n.As(signed).Get("/v1/status").WantError(401, tidemark.ErrUnauthorized, mention)
		}
	}
	testnode.Start(t, n.Database, withTokens).As(key.mint(nil)).Get("/v1/status").WantError(401, tidemark.ErrUnauthorized, "--jwt-keys")
}

func TestSignedTokensExpiryEndsItsStreamsAndPolls(t *testing.T) {
	t.Parallel()
	key := newSigner("1")
	n := testnode.New(t, trusting(jwksFile(t, jwksOf(key))))
	lasting, expiry := n.As(key.mint(nil)).Subscribe(""), time.Now().Add(3*time.Second).Truncate(time.Second)
	brief := n.As(key.mint(claims{"exp": expiry.Unix()}))
	socket := brief.Subscribe("")
	var open sync.WaitGroup
	open.Go(func() { n.Get("/v1/invalidations/stream?access_token=" + brief.Token).Want(200) })
	open.Go(func() {
		brief.Get("/v1/invalidations?since=0&wait=5m").WantError(401, tidemark.ErrUnauthorized, "expired at")
	})
	_, status := socket.End()
	equal(t, "close status", status, websocket.StatusPolicyViolation)
	equal(t, "it ended early", time.Now().Before(expiry), false)
	open.Wait()
	brief.Get("/v1/status").WantError(401, tidemark.ErrUnauthorized, "expired at")
	equal(t, "another token's stream", len(lasting.Sync()), 0)
}

func TestSigningKeyRotatesWithNoRestart(t *testing.T) {
	t.Parallel()
	for _, source := range []string{"file", "url"} {
		t.Run(source, func(t *testing.T) {
			t.Parallel()
			old, kept, next := newSigner("old"), newSigner("kept"), newSigner("next")
			keys := jwksFile(t, jwksOf(old, kept))
			publish := func(text string) { sure(0, os.WriteFile(keys, []byte(text), 0o600)) }
			if source == "url" {
				p := newPublisher(t, jwksOf(old, kept))
				keys, publish = p.url, p.publish
			}
			n := testnode.New(t, trusting(keys))
			early := n.As(old.mint(nil))
			ending, lasting := early.Subscribe(""), n.As(kept.mint(nil)).Subscribe("")
			publish(jwksOf(kept, next))
			n.As(next.mint(nil)).Put("k", "v")
			_, status := ending.End()
			equal(t, "close status", status, websocket.StatusPolicyViolation)
			early.Get("/v1/status").WantError(401, tidemark.ErrUnauthorized, "withdrawn")
			equal(t, "heard under the key that stayed", len(lasting.Sync()), 1)
			if source == "file" {
				publish(jwksOf())
				_, status = lasting.End()
				equal(t, "with no token to ask for a reading", status, websocket.StatusPolicyViolation)
				sameID := newSigner("next")
				publish(jwksOf(old, sameID))
				early.Get("/v1/status").Want(200)
				n.As(sameID.mint(nil)).Get("/v1/status").Want(200)
			}
		})
	}
}

func TestSigningKeysOutlastABrokenJWKS(t *testing.T) {
	t.Parallel()
	key, next, database := newSigner("1"), newSigner("2"), testnode.New(t).Database
	secret := signerOf("2", jwa.HS256(), make([]byte, 32))
	var cases sync.WaitGroup
	defer cases.Wait()
	for logged, answer := range map[string]http.HandlerFunc{
		"answered 500":   answering(500, jwksOf(next)),
		"not a JWKS":     answering(200, `{"error":"sign in"}`),
		"larger than":    answering(200, jwksOf(next)+strings.Repeat(" ", 1<<20)),
		"only a file":    answering(200, jwksOf(secret)),
		"Client.Timeout": func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
	} {
		p := newPublisher(t, jwksOf(key))
		n := testnode.Start(t, database, trusting(p.url))
		cases.Go(func() {
			n.As(key.mint(nil)).Get("/v1/status").Want(200)
			p.set(answer)
			n.As(next.mint(nil)).Get("/v1/status").WantError(503, tidemark.ErrUnavailable, "keys cannot be read")
			n.As(key.mint(claims{"sub": "bob"})).Get("/v1/status").Want(200)
			equal(t, "the log says "+logged, strings.Contains(n.Log(), logged), true)
		})
	}

	p := newPublisher(t, "")
	n := testnode.Start(t, database, trusting(p.url))
	n.As(n.NewToken(auth.Read, "")).Get("/v1/status").Want(200)
	n.As(key.mint(nil)).Get("/v1/status").Want(503)
	p.publish(jwksOf(key))
	n.As(key.mint(nil)).Get("/v1/status").Want(200)
}

func TestSigningKeysAreNotFetchedForEachUnknownID(t *testing.T) {
	t.Parallel()
	key, began := newSigner("1"), time.Now()
	p := newPublisher(t, jwksOf(key))
	n := testnode.New(t, trusting(p.url), func(s *settings.Node) { s.MaxRequests = 400 })
	n.As(key.mint(nil)).Get("/v1/status").Want(200)
	var strangers sync.WaitGroup
	for i := range 200 {
		strangers.Go(func() {
			if reply := n.As(newSigner(fmt.Sprint("unknown", i)).mint(nil)).Get("/v1/status"); reply.Status != http.StatusServiceUnavailable {
				reply.Want(401)
			}
		})
	}
	n.As(key.mint(nil)).Get("/v1/status").Want(200)
	strangers.Wait()
	if fetches, allowed := p.fetches.Load(), 1+int64(time.Since(began)/(2*time.Second)); fetches > allowed {
		t.Errorf("%d fetches, want at most %d", fetches, allowed)
	}
}

func TestSigningKeysAreReadAsWindowsSavesThem(t *testing.T) {
	t.Parallel()
	key, database := newSigner("clé"), pgtest.NewDatabase(t)
	for _, saved := range []encoding.Encoding{
		unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		text := sure(saved.NewEncoder().String(strings.ReplaceAll(jwksOf(key), ",", ",\r\n") + "\r\n"))
		n := testnode.Start(t, database, trusting(jwksFile(t, text)))
		n.As(key.mint(nil)).Get("/v1/status").Want(200)
		n.Stop()
	}
}

func TestSignedTokenFlagsThatCannotWorkAreRefusedAtStart(t *testing.T) {
	t.Parallel()
	good, database := trusting(jwksFile(t, jwksOf(newSigner("1")))), pgtest.NewDatabase(t)
	for cause, change := range map[string]testnode.Option{
		"needs --auth token":  func(s *settings.Node) { s.Auth = "" },
		"need --jwt-keys":     func(s *settings.Node) { s.JWTKeys = "" },
		"needs --jwt-issuer":  func(s *settings.Node) { s.JWTIssuer = "" },
		"and --jwt-audience,": func(s *settings.Node) { s.JWTAudience = "" },
		"nor a URL":           trusting("file:///jwks.json"),
		"no such file":        trusting(filepath.Join(t.TempDir(), "missing")),
		"not a regular file":  trusting(t.TempDir()),
		"not a JWKS":          trusting(jwksFile(t, "-----BEGIN PUBLIC KEY-----")),
		"holds no key":        trusting(jwksFile(t, jwksOf())),
		"at least 32 bytes":   trusting(jwksFile(t, jwksOf(signerOf("1", jwa.HS256(), []byte("hunter2"))))),
	} {
		if _, err := testnode.TryStart(t, database, good, change); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want a refusal with %q", err, cause)
		}
	}
}

func TestSignedTokenIsKeptFromTheOriginAndTheOriginsOwnIsNot(t *testing.T) {
	t.Parallel()
	key, o := newSigner("1"), newScripted(t, "/f")
	n := o.node("", passthrough, trusting(jwksFile(t, jwksOf(key))))
	theirs := key.mint(claims{"aud": "files", "tidemark_role": omitted{}})
	for signed, sent := range map[string]string{key.mint(nil): "", theirs: "Bearer " + theirs} {
		n.As(signed).Get("/dav/f").WantValue("old")
		equal(t, "what the origin got", o.last("GET").Header.Get("Authorization"), sent)
	}
}

func TestSignedTokenMintedAsTheManualSaysWorks(t *testing.T) {
	t.Parallel()
	node, dir := testnode.Require(t, "node"), t.TempDir()
	blocks := regexp.MustCompile("(?s)```js\n(.*?)```").FindAllStringSubmatch(string(sure(os.ReadFile("../docs/security.md"))), -1)
	var signed []byte
	for _, script := range []string{blocks[0][1], blocks[1][1] + `process.stdout.write(tokenFor("ada"))`} {
		run := exec.Command(node, "--input-type=module", "--eval", script)
		run.Dir, run.Stderr = dir, t.Output()
		signed = sure(run.Output())
	}
	ada := testnode.New(t, trusting(filepath.Join(dir, "jwks.json"))).As(string(signed))
	ada.Put("users/ada/theme", "dark")
	ada.Get("/v1/objects/users/adam/theme").Want(403)
}

// A request with a signed token should cost what one with a stored token does.
func BenchmarkSignedToken(b *testing.B) {
	key := newSigner("1")
	n := testnode.New(b, trusting(jwksFile(b, jwksOf(key))))
	for name, secret := range map[string]string{"stored": n.NewToken(auth.Write, ""), "signed": key.mint(nil)} {
		b.Run(name, func(b *testing.B) {
			request := sure(http.NewRequest(http.MethodGet, n.URL+"/v1/objects/k", nil))
			request.Header.Set("Authorization", "Bearer "+secret)
			n.As(secret).Put("k", "v")
			for b.Loop() {
				response := sure(n.HTTP.Do(request))
				sure(io.Copy(io.Discard, response.Body))
				sure(0, response.Body.Close())
				equal(b, "status", response.StatusCode, http.StatusOK)
			}
		})
	}
}
