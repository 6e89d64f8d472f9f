// Package conformance holds what every Tidemark cache must survive, written once in cases/*.yaml
// and played against each client, on a real node, through a proxy that holds messages back.
//
// A case is a name, steps, and maybe the node's heartbeat; its keys are its own.
// A step is words, and for a call of the client what it must give:
//
//	load a => 1                 or "absent", "stale 1", "error packed"; with no arrow, "ok"
//	load a => 1 | absent        either
//	load a => stale 1 ... 2     repeated until it gives 2, and meanwhile nothing but "stale 1"
//	sync; load a => 2           the first error, or else the last answer
//	begin load a                in the background, until "finish => 1"
//
// The client's calls, in which the value x*9 is nine times x and an empty one reads as "nothing":
//
//	connect [timeout=D] [maxStaleness=D] [uncached] [spare]    spare adds the node itself as a second server
//	load K [before|at MARK], view K..., sync, put K=V [cancelled], delete K
//	cached K        load, until that takes no request
//	append K=V      an update that adds to a value, and gives what it then reads
//	mirror [PREFIX], look      look gives the whole mirror: "a=1 b=2", "empty"
//
// What others do to the store, and what it must hold:
//
//	write K=V -K ...    one transaction; -K deletes. fill N writes N large keys, which look gives as fill*N
//	churn               more transactions than a node replays
//	mark NAME, restore MARK, pack, move (to another store), narrow PREFIX and widen (the client's token)
//	stored K => V, revisions K => N, pause D
//
// What the proxy does to the stream, or to reads, writes, requests or all, until "mend":
//
//	hold WHAT [after BYTES], await WHAT (until something is held), release WHAT
//	cut WHAT (and refuse more), end stream (cleanly, and admit the next), tamper WHAT HOW (see tamper_test.go)
//
// To add a client, implement the interface "subject" and list it in TestClientsConform.
package conformance
