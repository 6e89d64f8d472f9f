// Package tidemark is the vocabulary of a Tidemark store, shared by the server
// and by package client.
//
// A store is a log of transactions. Each has a [TID] that is both its identity
// and its time, and transactions become visible in tid order: whoever sees one
// can see all before it. A transaction gives each [Key] it writes a new
// [Revision], which is valid from its tid up to, not including, the tid of the
// key's next revision.
//
// Every read reports as_of, the tid at which its answer was true. Replies and
// invalidations overtake each other, so a cache needs as_of to tell whether a
// reply is still current.
package tidemark
