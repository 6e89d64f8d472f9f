package pg

import (
	"encoding/binary"

	"github.com/jackc/pgx/v5/pgtype"
)

// records builds an array of a composite type in PostgreSQL's binary format. It is for
// the busiest statement, where the driver's encoder would copy each value several times.
//
// A record is begin, then its fields in the order of the type, then end.
type records struct {
	data   []byte
	length uint32
	// start is where the open record begins, and fields is how many it has so far.
	start  int
	fields uint32
}

// An array's header is five numbers: dimensions, flags, the elements' type, length and lower bound.
const arrayHeader = 20

// keptBuffer is the largest buffer that outlives its batch.
const keptBuffer = 2 << 20

const nullLength = 1<<32 - 1

// reused empties a buffer. The result is not nil, which would be sent as null.
func reused(buffer []byte) []byte {
	if buffer == nil || cap(buffer) > keptBuffer {
		return []byte{}
	}
	return buffer[:0]
}

func (r *records) reset() { *r = records{data: append(reused(r.data), make([]byte, arrayHeader)...)} }

// begin opens a record of submission n. Its size and its number of fields are filled in at the end.
func (r *records) begin(n int) *records {
	r.start, r.fields, r.length = len(r.data), 0, r.length+1
	r.data = append(r.data, make([]byte, 8)...)
	return r.int4(n)
}

func (r *records) end() {
	binary.BigEndian.PutUint32(r.data[r.start:], uint32(len(r.data)-r.start-4))
	binary.BigEndian.PutUint32(r.data[r.start+4:], r.fields)
}

// encoded returns the array as a parameter, which is null if it is empty.
func (r *records) encoded(recordType uint32) []byte {
	if r.length == 0 {
		return nil
	}
	appendArrayHeader(r.data[:0], recordType, r.length)
	return r.data
}

func appendArrayHeader(data []byte, elementType, length uint32) []byte {
	for _, n := range [...]uint32{1, 0, elementType, length, 1} {
		data = binary.BigEndian.AppendUint32(data, n)
	}
	return data
}

// field writes what precedes a field's value.
func (r *records) field(oid, length uint32) *records {
	r.fields++
	r.data = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(r.data, oid), length)
	return r
}

// appendInteger appends the low bytes of a number.
func appendInteger(data []byte, n int64, size uint32) []byte {
	var whole [8]byte
	binary.BigEndian.PutUint64(whole[:], uint64(n))
	return append(data, whole[8-size:]...)
}

func (r *records) integer(oid, size uint32, n int64) *records {
	r.data = appendInteger(r.field(oid, size).data, n, size)
	return r
}

func (r *records) int2(n int16) *records { return r.integer(pgtype.Int2OID, 2, int64(n)) }
func (r *records) int4(n int) *records   { return r.integer(pgtype.Int4OID, 4, int64(n)) }
func (r *records) int8(n int64) *records { return r.integer(pgtype.Int8OID, 8, n) }

func (r *records) int4OrNull(n int) *records {
	if n == 0 {
		return r.field(pgtype.Int4OID, nullLength)
	}
	return r.int4(n)
}

func (r *records) int8OrNull(n int64) *records {
	if n == 0 {
		return r.field(pgtype.Int8OID, nullLength)
	}
	return r.int8(n)
}

func (r *records) boolean(b bool) *records {
	if b {
		return r.integer(pgtype.BoolOID, 1, 1)
	}
	return r.integer(pgtype.BoolOID, 1, 0)
}

// label writes a value of an enumerated type, or any other that travels as its text.
func (r *records) label(oid uint32, text string) *records {
	r.data = append(r.field(oid, uint32(len(text))).data, text...)
	return r
}

func (r *records) text(text string) *records { return r.label(pgtype.TextOID, text) }

func (r *records) textOrNull(text string) *records {
	if text == "" {
		return r.field(pgtype.TextOID, nullLength)
	}
	return r.text(text)
}

func (r *records) bytea(value []byte) *records {
	r.data = append(r.field(pgtype.ByteaOID, uint32(len(value))).data, value...)
	return r
}

func (r *records) int4sOrNull(all []int64) *records {
	return r.integers(pgtype.Int4ArrayOID, pgtype.Int4OID, 4, all)
}

func (r *records) int8sOrNull(all []int64) *records {
	return r.integers(pgtype.Int8ArrayOID, pgtype.Int8OID, 8, all)
}

func (r *records) integers(arrayType, elementType, size uint32, all []int64) *records {
	length := uint32(len(all))
	if length == 0 {
		return r.field(arrayType, nullLength)
	}
	r.data = appendArrayHeader(r.field(arrayType, arrayHeader+length*(4+size)).data, elementType, length)
	for _, n := range all {
		r.data = appendInteger(binary.BigEndian.AppendUint32(r.data, size), n, size)
	}
	return r
}
