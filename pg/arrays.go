package pg

import "encoding/binary"

// array builds a one-dimensional array in PostgreSQL's binary format. It is for
// the busiest statement, where the driver's encoder would copy each value thrice.
type array struct {
	data           []byte
	length, values uint32
}

// The header is five numbers: dimensions, flags, the elements' type, length and lower bound.
const arrayHeader = 20

// keptArray is the largest buffer that outlives its batch.
const keptArray = 2 << 20

func (a *array) reset() {
	if cap(a.data) > keptArray {
		a.data = nil
	}
	*a = array{data: append(a.data[:0], make([]byte, arrayHeader)...)}
}

func (a *array) addNull() {
	a.length++
	a.data = binary.BigEndian.AppendUint32(a.data, 1<<32-1)
}

func addElement[T ~string | ~[]byte](a *array, value T) {
	a.length, a.values = a.length+1, a.values+1
	a.data = append(binary.BigEndian.AppendUint32(a.data, uint32(len(value))), value...)
}

// addOrNull adds a null for an empty value.
func addOrNull[T ~string | ~[]byte](a *array, value T) {
	if len(value) == 0 {
		a.addNull()
	} else {
		addElement(a, value)
	}
}

func (a *array) addInt(n int) {
	addElement(a, binary.BigEndian.AppendUint32(make([]byte, 0, 4), uint32(n)))
}

// encoded returns the array as a parameter, which is null if all its elements are.
func (a *array) encoded(elementType uint32) []byte {
	if a.values == 0 {
		return nil
	}
	for i, n := range [...]uint32{1, min(a.length-a.values, 1), elementType, a.length, 1} {
		binary.BigEndian.PutUint32(a.data[4*i:], n)
	}
	return a.data
}
