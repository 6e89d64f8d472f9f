package diskcache

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/tidemark-db/tidemark"
)

// A file is magic, then records, the first of which is a header. A record is, in
// little-endian order: checksum (4 bytes), length of the whole record (4), kind (1),
// tid (8), next (8), lengths of key (2) and content type (2), key, content type, value.
// A revision's lease follows its content type, after a line break.
// The checksum is CRC-32C of the rest, seeded with the file's nonce (0 for the header).
const (
	magic = "TMZEC002"
	// firstMagic marks a file with no holder, whose absences do not say since when.
	firstMagic = "TMZEC001"
	recordHead = 29
)

type kind byte

const (
	// kindHeader has the cursor as tid, the file's generation as next, the store id
	// as key, and as value its nonce (4) and the previous file's nonce (4) and length (8).
	kindHeader kind = iota + 1
	kindValue
	// kindAbsence is a deletion or, with tid 0, has [Entry.Since] as value (8).
	kindAbsence
	// kindEnd ends the key's open entries at tid.
	kindEnd
	// kindDrop forgets the key's entry at tid.
	kindDrop
	kindCursor
	// kindHolder has the holder as key.
	kindHolder
)

type record struct {
	kind             kind
	tid, next        tidemark.TID
	key, contentType string
	value            []byte
}

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	order      = binary.LittleEndian
)

func (r record) size() int { return recordHead + len(r.key) + len(r.contentType) + len(r.value) }

func (r record) appendTo(out []byte, nonce uint32) []byte {
	start := len(out)
	out = append(order.AppendUint32(order.AppendUint32(out, 0), uint32(r.size())), byte(r.kind))
	out = order.AppendUint64(order.AppendUint64(out, uint64(r.tid)), uint64(r.next))
	out = order.AppendUint16(order.AppendUint16(out, uint16(len(r.key))), uint16(len(r.contentType)))
	out = append(append(append(out, r.key...), r.contentType...), r.value...)
	order.PutUint32(out[start:], crc32.Update(nonce, castagnoli, out[start+4:]))
	return out
}

func intact(data []byte, nonce uint32) bool {
	return len(data) >= recordHead && int(order.Uint32(data[4:])) == len(data) && order.Uint32(data) == crc32.Update(nonce, castagnoli, data[4:])
}

// parse reads exactly one record. Its value is a part of data.
func parse(data []byte, nonce uint32) (record, bool) {
	if !intact(data, nonce) {
		return record{}, false
	}
	keyEnd := recordHead + int(order.Uint16(data[25:]))
	typeEnd := keyEnd + int(order.Uint16(data[27:]))
	if typeEnd > len(data) {
		return record{}, false
	}
	return record{
		kind: kind(data[8]), tid: tidemark.TID(order.Uint64(data[9:])), next: tidemark.TID(order.Uint64(data[17:])),
		key: string(data[recordHead:keyEnd]), contentType: string(data[keyEnd:typeEnd]), value: data[typeEnd:],
	}, true
}
