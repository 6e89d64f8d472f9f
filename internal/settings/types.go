package settings

import (
	"fmt"
	"math"
	"reflect"
	"strings"
	"time"

	"github.com/alecthomas/kong"
	"github.com/dustin/go-humanize"

	"github.com/tidemark-db/tidemark/internal/wire"
)

// Bytes is a size, written like 4096, 20MB or 1GiB.
type Bytes int64

// UnmarshalText reads a size.
func (b *Bytes) UnmarshalText(text []byte) error {
	n, err := humanize.ParseBytes(strings.TrimSpace(string(text)))
	if err != nil || n > math.MaxInt64/4 {
		return fmt.Errorf("%q is not a size: write it like 4096, 20MB or 1GiB", text)
	}
	*b = Bytes(n)
	return nil
}

func (b Bytes) String() string { return humanize.IBytes(uint64(b)) }

// Durations lets duration flags be given in days too, and refuses negative ones.
var Durations = kong.TypeMapper(reflect.TypeFor[time.Duration](), kong.MapperFunc(func(ctx *kong.DecodeContext, target reflect.Value) error {
	var text string
	if err := ctx.Scan.PopValueInto("duration", &text); err != nil {
		return err
	}
	d, err := wire.ParseDuration(text)
	if err != nil {
		return fmt.Errorf("%q is not a duration: write it like 30s, 12h or 7d", text)
	}
	target.SetInt(int64(d))
	return nil
}))
