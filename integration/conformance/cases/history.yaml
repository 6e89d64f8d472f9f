# The store's past changes, or the client's rights do. The format is described in ../doc.go.

- name: a pack while the client is away
  steps:
    - write a=1 b=1
    - connect
    - cached a => 1
    - cached b => 1
    - cached c => absent
    - cut all
    - load a => 1 ... stale 1
    - write a=2 -b c=2
    - write d=1
    - pack
    - mend
    - load a => stale 1 ... 2
    - load b => absent
    - load c => 2

- name: a key that was packed away is not said never to have existed
  steps:
    - write a=1
    - mark first
    - write -a
    - write b=1
    - pack
    - connect
    - cached a => absent
    - load a at first => error packed

- name: a pack overtakes a view
  steps:
    - write a=1 b=1
    - connect
    - hold reads
    - begin view a b
    - await reads
    - write a=2 b=2
    - write c=1
    - pack
    - release reads
    - finish => a=2 b=2 | a=1 b=1

- name: a pack overtakes the cursor
  steps:
    - write a=1 b=1
    - connect
    - cached a => 1
    - hold stream
    - write a=2 b=2
    - write c=1
    - pack
    - begin load b
    - load a => 1 | 2
    - release stream
    - finish => 2
    - sync; load a => 2

- name: a restore while the client is connected
  steps:
    - write a=1 b=1
    - mark backup
    - write a=lost -b c=lost
    - connect
    - cached a => lost
    - cached b => absent
    - cached c => lost
    - restore backup
    - write d=1
    - sync; load a => 1
    - load b => 1
    - load c => absent

- name: a restore with no write after it
  steps:
    - write a=1
    - mark backup
    - connect
    - put a=lost
    - sync
    - cached a => lost
    - restore backup
    - sync; load a => 1
    - put a=2
    - load a => 2

- name: a restore while the client is away
  steps:
    - write a=1 b=1
    - mark backup
    - write a=lost -b c=lost
    - connect
    - cached a => lost
    - cached b => absent
    - cached c => lost
    - cut all
    - load a => lost ... stale lost
    - restore backup
    - write d=1
    - mend
    - load a => stale lost ... 1
    - load b => 1
    - load c => absent

- name: a restore takes back what was read beyond the cursor
  steps:
    - write a=1 b=1
    - mark backup
    - connect
    - hold stream
    - write a=lost -b
    - load a => 1 | lost
    - load b => 1 | absent
    - cut all
    - restore backup
    - write d=1
    - mend
    - sync; load a => 1
    - load b => 1

- name: a restore takes back an own write that the stream never brought
  steps:
    - write a=1
    - mark backup
    - connect
    - hold stream
    - put a=lost
    - load a => lost
    - cut all
    - restore backup
    - mend
    - sync; load a => 1

- name: a reply from before a restore comes after it
  steps:
    - write a=1
    - mark backup
    - write a=lost
    - connect
    - hold reads
    - begin load a
    - await reads
    - restore backup
    - write d=1
    - sync
    - release reads
    - finish => lost | 1 | stale lost
    - load a => 1

- name: another store answers at the same address
  steps:
    - write a=1 b=1
    - connect
    - cached a => 1
    - cached b => 1
    - cached c => absent
    - cut all
    - load a => 1 ... stale 1
    - move
    - write a=2 c=2
    - mend
    - load a => stale 1 ... 2
    - load b => absent
    - load c => 2

- name: the token narrows
  steps:
    - write shop/a=1 config/a=1
    - connect
    - cached shop/a => 1
    - cached config/a => 1
    - cut all
    - load shop/a => 1 ... stale 1
    - narrow shop/
    - write shop/a=2 config/a=2
    - mend
    - sync; load shop/a => 2
    - load config/a => error forbidden

- name: the token narrows and widens again
  steps:
    - write shop/a=1 config/a=1
    - connect
    - cached config/a => 1
    - narrow shop/
    - write shop/a=2 config/a=2
    - write shop/a=3
    - sync; load shop/a => 3
    - cut all
    - load shop/a => 3 ... stale 3
    - widen
    - mend
    - sync; load config/a => 2

- name: the reply to an own write comes after the restore that lost it
  steps:
    - write a=1
    - mark backup
    - connect
    - hold writes
    - begin put a=lost
    - await writes
    - sync
    - restore backup
    - sync
    - release writes
    - finish
    - stored a => 1
    - sync; load a => 1

- name: an update after a restore builds on what is there
  steps:
    - write a=1
    - mark backup
    - connect
    - put a=lost
    - cached a => lost
    - restore backup
    - append a=x => 1x
    - stored a => 1x

- name: the past that a restore took back is forgotten
  steps:
    - write a=1
    - mark backup
    - write a=lost
    - mark lost
    - write a=later
    - connect
    - load a at lost => lost
    - restore backup
    - write d=1
    - sync; load a at lost => 1

- name: a reply from another store comes after the move
  steps:
    - write a=1
    - connect
    - hold reads
    - begin load a
    - await reads
    - move
    - write a=2
    - sync
    - release reads
    - finish => 1 | 2 | stale 1
    - load a => 2

- name: another store is behind the client's own writes
  steps:
    - write b=1
    - connect
    - put a=1
    - cached a => 1
    - cut all
    - load a => 1 ... stale 1
    - move
    - mend
    - load a => stale 1 ... absent
    - put a=2
    - load a => 2

- name: a reply comes after the token has narrowed
  steps:
    - write shop/a=1 config/a=1
    - connect
    - hold reads
    - begin load config/a
    - await reads
    - narrow shop/
    - write shop/a=2
    - sync
    - release reads
    - finish => 1 | stale 1 | error forbidden
    - write config/a=2
    - sync; load config/a => error forbidden
