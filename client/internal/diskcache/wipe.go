package diskcache

import (
	"cmp"

	"github.com/tidemark-db/tidemark"
)

// Wipe forgets a key, and overwrites every value of it in the two files, whether the index still knows of that or not.
func (c *Cache) Wipe(key tidemark.Key) (err error) {
	c.Drop(func(e Entry) bool { return e.Key == key })
	for _, e := range c.resident {
		if e.Key == key {
			e.value = nil
		}
	}
	for i := range c.files {
		if f := &c.files[i]; f.File != nil && f.header.kind != 0 {
			err = cmp.Or(err, f.wipe(string(key)))
		}
	}
	return err
}

// wipe turns a key's values into drops of the same length, so that the records after them stay where they are.
func (f *file) wipe(key string) (err error) {
	f.scan(func(r record, offset int64) bool {
		if r.kind == kindValue && r.key == key {
			r.kind = kindDrop
			clear(r.value)
			_, err = f.WriteAt(r.appendTo(nil, f.nonce()), offset)
		}
		return err == nil
	})
	return cmp.Or(err, f.Sync())
}
