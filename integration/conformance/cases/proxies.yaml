# A proxy answers in the node's place, or changes what passes. A client may fail then, but not be wrong. The format is described in ../doc.go.

- name: a proxy's login page is no answer
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper requests page 200 text/html <p>Sign in
    - load a => error unavailable
    - put a=2 => error outcome_unknown
    - mend
    - load a => error unavailable ... 1

- name: a proxy's empty object is no answer
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper requests page 200 application/json {}
    - load a => error unavailable
    - put a=2 => error outcome_unknown

- name: a proxy's page for not found is no absence
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper reads page 404 text/html <p>Not found
    - load a => error unavailable
    - mend
    - load a => error unavailable ... 1

- name: a gateway's JSON for not found is no absence
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper reads page 404 application/json {"code":"not_found","message":"no such service"}
    - load a => error unavailable

- name: a redirect is no answer
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper reads redirect
    - tamper writes redirect
    - load a => error unavailable
    - put a=2 => error outcome_unknown

- name: a proxy's page is no stream
  steps:
    - write a=1
    - connect timeout=500ms
    - cached a => error unavailable ... 1
    - tamper stream page 200 text/html <p>Sign in
    - end stream
    - load a => 1 ... stale 1
    - write a=2
    - sync; load a => 2 | stale 1 | error unavailable
    - mend
    - load a => stale 1 | error unavailable ... 2

- name: a proxy's error page does not show that nothing was written
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper writes late-page 504 text/html <p>Gateway timeout
    - put a=2 => error outcome_unknown
    - revisions a => 1 ... 2

- name: a proxy's own refusal is final and named
  steps:
    - write a=1
    - connect
    - tamper writes page 413 text/html <p>Too large
    - put a=2 => error too_large
    - tamper writes page 403 text/html <p>Forbidden
    - put a=2 => error forbidden

- name: a value comes whole without Content-Length
  steps:
    - write a=1 b=x*300000 c=
    - connect
    - tamper requests chunk
    - cached a => 1
    - cached b => x*300000
    - cached c => nothing
    - append b=x => x*300001
    - stored b => x*300001

- name: a value comes whole when it is compressed
  steps:
    - write a=1 b=x*300000
    - connect
    - tamper requests gzip
    - cached a => 1
    - cached b => x*300000
    - cached c => absent
    - append a=x => 1x

- name: a reply that ends early is no value
  steps:
    - write a=x*300000 b=x*100
    - connect timeout=500ms
    - tamper reads halve
    - load a => error unavailable | x*300000
    - load b => error unavailable | x*100
    - mend
    - load a => error unavailable ... x*300000

- name: a value that a proxy rewrites is no value
  steps:
    - write a=x*300000
    - connect timeout=500ms
    - tamper reads substitute xxxx xxxxx
    - load a => error unavailable | x*300000

- name: keys keep their slashes behind a proxy that merges them
  steps:
    - write a/b=plain a//b=doubled a=plain /a=x*300000
    - connect
    - tamper requests merge-slashes
    - load a//b => doubled
    - load /a => x*300000
    - load a///b => absent
    - put a//b=2
    - delete /a
    - stored a//b => 2
    - stored a/b => plain
    - stored a => plain

- name: a key that cannot be kept from a proxy is not taken for another
  steps:
    - write a/b=plain a//b=x*300000
    - connect timeout=500ms
    - tamper requests merge-slashes Tidemark-Key
    - load a//b => x*300000 | error invalid_key | error unavailable
    - put a//b=2 => ok | error invalid_key
    - stored a/b => plain

- name: a reply from a proxy's cache is not current after a sync
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper reads cache
    - load a => error unavailable ... 1
    - write a=2
    - sync; load a => 2 | error unavailable

- name: a reply from a proxy's cache does not hide an own write
  steps:
    - write a=1
    - connect uncached timeout=500ms
    - tamper reads cache
    - load a => error unavailable ... 1
    - put a=2
    - load a => 2 | error unavailable

- name: a reply about another key is no answer
  steps:
    - write a=1 b=2
    - connect timeout=500ms
    - tamper reads cache
    - load a => error unavailable ... 1
    - load b => 2 | error unavailable

- name: a proxy passes on only whole replies
  steps:
    - write a=1
    - tamper stream chunk
    - connect timeout=2s
    - mirror
    - cached a => 1
    - write a=2
    - sync; load a => 2
    - look => a=2
    - write a=3
    - look => a=2 ... a=3
