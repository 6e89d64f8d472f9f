package jsonl

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
)

// readAll gives each record as key=value, and a failure with its line.
func readAll(input io.Reader) string {
	r, err := NewReader(input)
	if err != nil {
		return err.Error()
	}
	for read := ""; ; {
		var value strings.Builder
		record, err := r.Next(&value)
		if errors.Is(err, io.EOF) {
			return read
		} else if err != nil {
			return fmt.Sprintf("%sline %d: %v", read, r.Line(), err)
		}
		read += fmt.Sprintf("%s=%s;", record.Key, &value)
	}
}

func FuzzAValueComesBackAsItWasWritten(f *testing.F) {
	for _, value := range []string{"", "\x00\"\\/\n\x7f\u009b\u202e\U000e0001🌊\ufffd\ufeff", "\xff", "é\xc3", strings.Repeat("a🌊\n", 30_000)} {
		f.Add([]byte(value))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		for _, pace := range []func(io.Reader) io.Reader{iotest.DataErrReader, iotest.OneByteReader} {
			var out bytes.Buffer
			w := NewWriter(&out)
			err := w.Write(Record{Key: `k"`}, func() (io.ReadCloser, error) { return io.NopCloser(pace(bytes.NewReader(value))), nil })
			var line struct {
				Text   *string
				Base64 []byte
			}
			if err = errors.Join(err, w.Flush(), json.Unmarshal(out.Bytes(), &line)); err != nil {
				t.Fatal(err)
			}
			if line.Text != nil {
				line.Base64 = []byte(*line.Text)
			}
			if (line.Text != nil) != utf8.Valid(value) || !bytes.Equal(line.Base64, value) ||
				bytes.ContainsFunc(bytes.TrimSpace(out.Bytes()), func(r rune) bool { return !unicode.IsPrint(r) }) {
				t.Errorf("wrote %.200q", &out)
			}
			if got := readAll(pace(&out)); got != `k"=`+string(value)+";" {
				t.Errorf("read %.200q", got)
			}
		}
	})
}

func TestInputIsReadHoweverItWasSaved(t *testing.T) {
	const clean = `{"key":"a","text":"é🌊"}` + "\n" + `{"key":"b","base64":"Pz8/Pw=="}` + "\n"
	utf16 := func(order xunicode.Endianness, mark xunicode.BOMPolicy) string {
		text, _ := xunicode.UTF16(order, mark).NewEncoder().String(clean)
		return text
	}
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(zipper, clean)
	_ = zipper.Close()
	for name, input := range map[string]string{
		"joined files with marks": "\ufeff" + strings.Replace(clean, "\n", "\n\ufeff", 1),
		"CRLF and blank lines":    strings.ReplaceAll(clean, "\n", " \r\n\r\n"),
		"no final newline":        strings.TrimSpace(clean),
		"UTF-16":                  utf16(xunicode.LittleEndian, xunicode.UseBOM),
		"UTF-16 without a mark":   utf16(xunicode.BigEndian, xunicode.IgnoreBOM),
		"gzip":                    zipped.String(),
		"another writer":          "{\n \"text\": \"\\u00e9\\uD83C\\uDF0A\",\n \"base64\": null, \"key\": \"a\"\n}\n" + `{"base64":"Pz8_\nPw","key":"b"}`,
	} {
		if got := readAll(strings.NewReader(input)); got != "a=é🌊;b=????;" {
			t.Errorf("%s: got %q", name, got)
		}
	}
	if got := readAll(bytes.NewReader(zipped.Bytes()[:zipped.Len()-4])); !strings.Contains(got, "cut short") {
		t.Errorf("gzip that was cut short: got %q", got)
	}
}

func TestABadLineIsNamedWithItsFault(t *testing.T) {
	for line, fault := range map[string]string{
		`{"key":"b","text":"x`:                "cut short",
		`{"key":"b","text":"x\u00`:            "cut short",
		`{"key":"b","text":"x"`:               "cut short",
		`{"key":"b","text":"x` + "\n{}":       "ends inside a string",
		`{"key":"b","text":"` + "\xe9\"}":     "not UTF-8",
		`{"key":"b","text":"\ud83c"}`:         "half a character",
		`{"key":"b","text":"C:\dir"}`:         "backslash",
		`{"key":"b","text":1}`:                "expected a string",
		`{"key":"b","base64":"QQ==QQ=="}`:     "not base64",
		`{"key":"b","base64":"Q"}`:            "not base64",
		`{"key":"b","text":"","base64":""}`:   "both",
		`{"key":"b","text":"","text":""}`:     "twice",
		`{"key":"b","value":""}`:              `"value": unknown`,
		`{"key":"b"}`:                         "value is missing",
		`{"text":""}`:                         `"key" is missing`,
		`{"key":"` + strings.Repeat("k", 1e5): "too long",
		`[{"key":"b"}]`:                       "array",
		abandoned:                             "export again",
	} {
		got := readAll(strings.NewReader(`{"key":"a","text":""}` + "\r\n\n" + line))
		if !strings.HasPrefix(got, "a=;line 3: ") || !strings.Contains(got, fault) {
			t.Errorf("%.50s: got %q, want line 3 and %q", line, got, fault)
		}
	}
}

func TestWideInputIsNeverAltered(t *testing.T) {
	for _, width := range []int{2, 4} {
		for _, shift := range []func(int) int{func(i int) int { return i }, func(i int) int { return width - 1 - i }} {
			for want, units := range map[string][]rune{
				"b=x\ufffd;":               {0xfffd},
				"line 2: half":             {0xd83c},
				"line 2: half a character": {0xdf0a, 0xd83c},
			} {
				var input []byte
				for _, unit := range slices.Concat([]rune(`{"key":"a","text":""}`+"\n"+`{"key":"b","text":"x`), units, []rune(`"}`)) {
					for i := range width {
						input = append(input, byte(unit>>(8*shift(i))))
					}
				}
				if got := readAll(iotest.OneByteReader(bytes.NewReader(input))); !strings.HasPrefix(strings.Replace(got, `field "text": `, "", 1), "a=;"+want) {
					t.Errorf("%x in units of %d bytes: got %q, want %q", units, width, got, want)
				}
			}
		}
	}
}
