package pg

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-db/tidemark"
)

// Fences is the hidden space whose keys are invalidated prefixes. See [Unfenced].
const Fences tidemark.Space = "fences"

// spaces lists the spaces by the number the database knows them by.
var spaces = []tidemark.Space{tidemark.Objects, tidemark.Bodies, tidemark.Properties, tidemark.Children, Fences}

func spaceNumber(space tidemark.Space) int16 { return int16(slices.Index(spaces, space)) }

// encodeChanges gives the text of transactions.changes. Keys hold no control
// characters, so a newline can separate them.
func encodeChanges(writes []Write) string {
	size := 0
	for i := range writes {
		size += len(writes[i].Key) + 3
	}
	var text strings.Builder
	text.Grow(size)
	for i := range writes {
		if i > 0 {
			text.WriteByte('\n')
		}
		sign := byte('+')
		if writes[i].Deleted {
			sign = '-'
		}
		text.WriteByte('0' + byte(spaceNumber(writes[i].Space)))
		text.WriteByte(sign)
		text.WriteString(string(writes[i].Key))
	}
	return text.String()
}

func decodeChanges(text string) ([]tidemark.Change, error) {
	changes := make([]tidemark.Change, 0, strings.Count(text, "\n")+1)
	for line := range strings.SplitSeq(text, "\n") {
		if len(line) < 2 || int(line[0]-'0') >= len(spaces) {
			return nil, fmt.Errorf("the log holds a change that this release cannot read: %.40q", line)
		}
		changes = append(changes, tidemark.Change{Space: spaces[line[0]-'0'], Deleted: line[1] == '-', Key: tidemark.Key(line[2:])})
	}
	return changes, nil
}
