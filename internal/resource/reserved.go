package resource

import (
	"strings"

	"github.com/tidemark-db/tidemark"
)

// Reserved begins the ids of the gateway's own entries, which only an admin may see. Unicode sets
// the character aside for a program's internal use, and it sorts after every other.
const Reserved = "\U0010FFFF"

// Marks begins the ids of the entries that stand for writes under way at the origin. They alone are not safe to evict.
const Marks = Reserved + "write/"

// IsReserved reports whether an id in one of the caches is the gateway's own.
func IsReserved(id tidemark.Key) bool { return strings.HasPrefix(string(id), Reserved) }
