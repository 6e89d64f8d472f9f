package wire

import (
	"encoding/json"
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
)

// ParseDuration reads a duration of zero or more as Go writes it, with space anywhere and whole days in front: 30s, 1h 30m, 7d.
func ParseDuration(text string) (time.Duration, error) {
	var days uint64
	var rest time.Duration
	var err error
	if splitNumber.MatchString(text) {
		return 0, errors.New("a number lacks its unit")
	}
	count, hours, hasDays := strings.Cut(strings.Join(strings.Fields(text), ""), "d")
	if hasDays {
		days, err = strconv.ParseUint(count, 10, 16)
	} else {
		hours = count
	}
	if err == nil && (hours != "" || !hasDays) {
		rest, err = time.ParseDuration(hours)
	}
	whole := time.Duration(days) * 24 * time.Hour
	if err == nil && (rest < 0 || rest > math.MaxInt64-whole) {
		err = errors.New("out of range")
	}
	return whole + rest, err
}

var splitNumber = regexp.MustCompile(`\d\s+[\d.]`)

// TTL is a time to live, above zero. A bare number is refused, since some mean seconds by it and others milliseconds.
type TTL time.Duration

// UnmarshalText reads what [ParseDuration] does.
func (t *TTL) UnmarshalText(text []byte) error {
	d, err := ParseDuration(string(text))
	if err != nil || d == 0 {
		return tidemark.ErrInvalidRequest.Errorf("%.40q is not a duration from 1s to 365d: write it with its unit, like 30s, 12h or 7d", text)
	}
	*t = TTL(d)
	return nil
}

// UnmarshalJSON gives a number the same refusal as its text would get.
func (t *TTL) UnmarshalJSON(data []byte) error {
	text := string(data)
	_ = json.Unmarshal(data, &text)
	return t.UnmarshalText([]byte(text))
}

// MarshalText writes the duration as Go does.
func (t TTL) MarshalText() ([]byte, error) { return []byte(time.Duration(t).String()), nil }

// LeaseRequest is the body of POST /v1/leases.
type LeaseRequest struct {
	TTL *TTL `json:"ttl"`
}

// Lease answers it, and a renewal.
type Lease struct {
	ID        string    `json:"id"`
	TTL       TTL       `json:"ttl"`
	ExpiresAt time.Time `json:"expires_at"`
}

// LeaseWithKeys answers GET /v1/leases/{id}.
type LeaseWithKeys struct {
	Lease
	Renewable bool           `json:"renewable"`
	Keys      []tidemark.Key `json:"keys"`
	AsOf      tidemark.TID   `json:"as_of"`
}

// Renewals is the body of POST /v1/renewals.
type Renewals struct {
	IDs []string `json:"ids"`
}

// RenewalResults answers it, in the order asked.
type RenewalResults struct {
	Results []RenewalResult `json:"results"`
}

// RenewalResult has either a time or an error.
type RenewalResult struct {
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	Error     *Problem  `json:"error,omitempty"`
}
