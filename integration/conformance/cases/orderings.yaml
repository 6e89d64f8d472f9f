# Replies and invalidations travel apart, so either can come first. The format is described in ../doc.go.

- name: another client's write is seen after a sync
  steps:
    - write a=1
    - connect
    - cached a => 1
    - cached b => absent
    - write a=2 b=2
    - sync; load a => 2
    - load b => 2
    - write -a
    - sync; load a => absent
    - cached a => absent

- name: another client's write arrives with no sync
  steps:
    - write a=1
    - connect
    - cached a => 1
    - write a=2
    - load a => 1 ... 2
    - write a=
    - load a => 2 ... nothing

- name: a sync waits for what the stream still holds
  steps:
    - write a=1
    - connect
    - cached a => 1
    - hold stream
    - write a=2
    - await stream
    - begin sync; load a
    - load b => absent
    - release stream
    - finish => 2

- name: an invalidation overtakes its reply
  steps:
    - write a=1
    - connect
    - hold reads
    - begin load a
    - await reads
    - write a=2
    - sync
    - release reads
    - finish => 1 | 2
    - load a => 2

- name: an invalidation overtakes the reply that a key is absent
  steps:
    - write b=1
    - connect
    - hold reads
    - begin load a
    - await reads
    - write a=1
    - sync
    - release reads
    - finish => absent | 1
    - load a => 1

- name: a deletion overtakes its key's reply
  steps:
    - write a=1
    - connect
    - hold reads
    - begin load a
    - await reads
    - write -a
    - sync
    - release reads
    - finish => 1 | absent
    - load a => absent

- name: an own write overtakes an earlier load's reply
  steps:
    - write a=1
    - connect
    - hold stream
    - hold reads
    - begin load a
    - await reads
    - put a=2
    - release reads
    - finish => 1 | 2
    - load a => 2

- name: a later write's invalidation overtakes the reply to an own write
  steps:
    - write a=1
    - connect
    - hold writes
    - begin put a=2
    - await writes
    - write a=3
    - sync
    - release writes
    - finish
    - load a => 3

- name: a reply overtakes its invalidation
  steps:
    - write a=1 b=1
    - connect
    - cached a => 1
    - hold stream
    - write a=2 b=2
    - load b => 1 | 2
    - write b=3
    - release stream
    - view a b => a=2 b=3
    - load b => 3

- name: own writes are seen before their invalidations
  steps:
    - write a=1 c=1
    - connect
    - cached a => 1
    - cached b => absent
    - cached c => 1
    - hold stream
    - put a=2
    - load a => 2
    - put b=2
    - load b => 2
    - delete c
    - load c => absent
    - release stream
    - write a=3
    - sync; load a => 3

- name: a late invalidation does not take back an own write
  steps:
    - write a=1
    - connect
    - cached a => 1
    - hold stream
    - write a=2
    - put a=3
    - release stream
    - load a => 3
    - sync; load a => 3

- name: the past stays as it was
  steps:
    - write b=0
    - mark empty
    - write a=1
    - mark first
    - write -a
    - mark gone
    - write a=3
    - mark last
    - connect
    - cached a => 3
    - load a before first => absent
    - load a at first => 1
    - load a before gone => 1
    - load a at gone => absent
    - load a before last => absent
    - load a at last => 3
    - load a at empty => absent
    - load a => 3

- name: a load of the past is not taken for the present
  steps:
    - write a=1
    - mark first
    - write a=2 b=2
    - connect
    - load a at first => 1
    - load b at first => absent
    - load a => 2
    - load b => 2

- name: a load before a time that the stream has not reached is not answered from the cache
  steps:
    - write a=1
    - connect
    - cached a => 1
    - hold stream
    - write a=2
    - mark second
    - begin load a at second
    - load b => absent
    - release stream
    - finish => 2

- name: a view is one snapshot
  steps:
    - write a=1 b=1
    - connect
    - hold reads
    - begin view a b
    - await reads
    - write a=2 b=2
    - sync
    - release reads
    - finish => a=1 b=1 | a=2 b=2
    - view a b => a=2 b=2

- name: an update runs again if what it read has changed
  steps:
    - write a=1
    - connect
    - hold reads
    - begin append a=x
    - await reads
    - write a=2
    - release reads
    - finish => 2x
    - stored a => 2x
    - load a => 2x

- name: an update runs again if a key that it found absent has been made
  steps:
    - write b=1
    - connect
    - hold reads
    - begin append a=x
    - await reads
    - write a=1
    - release reads
    - finish => 1x
    - stored a => 1x

- name: a client with no cache misses no write
  steps:
    - write a=1
    - connect uncached
    - load a => 1
    - load b => absent
    - hold stream
    - write a=2 b=2
    - load a => 2
    - load b => 2

- name: a write that was cancelled beforehand is not sent
  steps:
    - write a=1
    - connect
    - put a=2 cancelled => error cancelled
    - put b=1
    - stored a => 1
