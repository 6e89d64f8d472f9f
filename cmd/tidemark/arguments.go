package main

import (
	"errors"
	"fmt"
	"reflect"
	"unicode/utf8"

	"github.com/alecthomas/kong"
)

// These replace kong's own decoders of strings, which turn bytes that are not UTF-8 into U+FFFD, and so name another key or file.
var (
	textArguments = kong.KindMapper(reflect.String, decodeString(func(text string) (string, error) {
		if !utf8.ValidString(text) {
			// It is not shown, since it may be a secret.
			return "", errors.New("this is not UTF-8: check the encoding of the terminal or the script")
		}
		return text, nil
	}))
	fileArguments = kong.NamedMapper("file", decodeString(func(name string) (string, error) { return name, nil }))
	pathArguments = kong.NamedMapper("path", decodeString(func(name string) (string, error) {
		if name == "-" {
			return name, nil
		}
		return kong.ExpandPath(name), nil
	}))
	// wordArguments takes the rest of the command line, which is another program's.
	wordArguments = kong.NamedMapper("words", kong.MapperFunc(func(ctx *kong.DecodeContext, target reflect.Value) error {
		for !ctx.Scan.Peek().IsEOL() {
			target.Set(reflect.Append(target, reflect.ValueOf(fmt.Sprint(ctx.Scan.Pop().Value))))
		}
		return nil
	}))
)

func decodeString(convert func(string) (string, error)) kong.MapperFunc {
	return func(ctx *kong.DecodeContext, target reflect.Value) error {
		token, err := ctx.Scan.PopValue("string")
		if err != nil {
			return err
		}
		text, err := convert(fmt.Sprint(token.Value))
		target.SetString(text)
		return err
	}
}
