# Streams and replies get lost. The format is described in ../doc.go.

- name: what was missed in an outage is never passed off
  steps:
    - write a=1 b=1 kept=1
    - connect
    - cached a => 1
    - cached b => 1
    - cached c => absent
    - cached kept => 1
    - cut all
    - write a=2 -b c=2
    - mend
    - sync; load a => 2
    - load b => absent
    - load c => 2
    - cut reads
    - load kept => 1

- name: hits are stale in an outage, and until the replay has come
  steps:
    - write a=1
    - connect
    - cached a => 1
    - cut all
    - load a => 1 ... stale 1
    - write a=2
    # The hello passes, and not the long transaction after it.
    - write a=3 k1=1 k2=1 k3=1 k4=1 k5=1 k6=1 k7=1 k8=1 k9=1 k10=1 k11=1 k12=1
    - hold stream after 400
    - end stream
    - release requests
    - await stream
    - load a => stale 1 | 3
    - mend
    - load a => stale 1 ... 3

- name: a replay is refused
  steps:
    - write a=1 b=1
    - connect
    - cached a => 1
    - cached b => 1
    - cached c => absent
    - cut all
    - load a => 1 ... stale 1
    - write a=2 -b c=2
    - churn
    - mend
    - load a => stale 1 ... 2
    - load b => absent
    - load c => 2
    - cached a => 2
    - write a=3
    - sync; load a => 3

- name: a reply from before a refused replay comes after it
  steps:
    - write a=1
    - connect
    - hold reads
    - begin load a
    - await reads
    - cut stream
    - write a=2
    - churn
    - release stream
    - sync
    - release reads
    - finish => 1 | 2 | stale 1
    - load a => 2

- name: the stream dies and requests still work
  steps:
    - write a=1 b=1
    - connect timeout=500ms
    - cached a => error unavailable ... 1
    - cut stream
    - load a => 1 ... stale 1
    - load b => 1 | stale 1 | error unavailable
    - write a=2 b=2
    - load a => stale 1 | 2
    - load b => stale 1 | 2 | stale 2 | error unavailable
    - sync; load a => 2 | stale 1 | error unavailable
    - mend
    - load a => stale 1 | error unavailable ... 2
    - load b => error unavailable ... 2

- name: a cached absence is not passed off once the stream has died
  steps:
    - write a=1
    - connect timeout=500ms
    - cached a => error unavailable ... 1
    - cached b => error unavailable ... absent
    - cut stream
    - load a => 1 ... stale 1
    - write b=2
    - load b => stale absent | 2 | stale 2 | error unavailable

- name: the stream falls silent and requests still work
  heartbeat: 200ms
  steps:
    - write a=1
    - connect
    - cached a => stale 1 ... 1
    - hold stream
    - write a=2
    - load a => 1 ... stale 1 | 2
    - mend
    - load a => stale 1 ... 2

- name: a sync does not succeed on a silent stream's old news
  steps:
    - write a=1
    - connect timeout=500ms
    - cached a => error unavailable ... 1
    - hold stream
    - write a=2
    - sync; load a => 2 | error unavailable

- name: a sync outlives its stream
  steps:
    - write a=1
    - connect
    - cached a => 1
    - hold stream
    - write a=2
    - begin sync; load a
    - await stream
    - cut stream
    - mend
    - finish => 2

- name: a silent server is trusted no longer than maxStaleness
  steps:
    - write a=1
    - connect maxStaleness=300ms
    - mirror
    - cached a => stale 1 ... 1
    - hold all
    - write a=2
    - pause 300ms
    - load a => stale 1
    - look => stale a=1
    - mend
    - load a => stale 1 | stale 2 ... 2
    - look => stale a=1 | stale a=2 ... a=2

- name: a quiet store stays current under maxStaleness
  heartbeat: 1h
  steps:
    - write a=1
    - connect maxStaleness=300ms
    - mirror
    - cached a => stale 1 ... 1
    - pause 400ms
    - load a => stale 1 ... 1
    - look => stale a=1 ... a=1

- name: a load outlives the stream
  steps:
    - write a=x*300000
    - connect
    - hold reads
    - begin load a
    - await reads
    - end stream
    - release reads
    - finish => x*300000 | stale x*300000

- name: a hung node is left for another
  steps:
    - write a=1
    - connect spare timeout=2s
    - cached a => 1
    - hold all
    - write a=2 b=2
    - load b => 2 | absent
    - sync; load a => 2

- name: a write whose reply is lost commits once
  steps:
    - write a=1
    - connect
    - cached a => 1
    - tamper writes lose 2
    - put a=2
    - revisions a => 2
    - load a => 2

- name: an update whose reply is lost commits once
  steps:
    - write a=1
    - connect
    - tamper writes lose 1
    - append a=x => 1x
    - revisions a => 2
    - stored a => 1x

- name: a repeated write does not undo a later one
  steps:
    - write a=1
    - connect
    - hold writes
    - begin put a=2
    - await writes
    - write a=3
    - sync
    - cut writes
    - mend
    - finish
    - stored a => 3
    - load a => 3

- name: a write whose every reply is lost has an unknown outcome
  steps:
    - write a=1
    - connect timeout=500ms
    - tamper writes lose 1000
    - put a=2 => error outcome_unknown
    - revisions a => 1 ... 2
