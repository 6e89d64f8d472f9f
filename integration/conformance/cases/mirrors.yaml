# A mirror shows whole transactions, and says when it may be stale. The format is described in ../doc.go.

- name: a mirror follows its prefix
  steps:
    - write m/b=1 m/a=1 n=1
    - connect
    - mirror m/
    - look => m/a=1 m/b=1
    - write m/a=2 -m/b m/c= n=2
    - look => m/a=1 m/b=1 ... m/a=2 m/c=nothing
    - write -m/a -m/c
    - sync; look => empty

- name: a mirror holds values above the stream's usual limit
  steps:
    - write a=x*100000
    - connect
    - mirror
    - look => a=x*100000
    - write a=y*200000
    - sync; look => a=y*200000

- name: a mirror shows own writes
  steps:
    - write a=1
    - connect
    - mirror
    - put a=2
    - look => a=2 | stale a=1
    - append a=x => 2x
    - look => a=2x | stale a=2 | stale a=1
    - sync; look => a=2x

- name: a mirror does not pass for current without an own write
  steps:
    - write a=1
    - connect timeout=1s
    - mirror
    - hold stream
    - put a=2
    - look => a=2 | stale a=1 | stale a=2
    - release stream
    - look => stale a=1 | stale a=2 ... a=2

- name: a sync waits for a mirror's stream
  steps:
    - write a=1
    - connect
    - mirror
    - hold stream after 5000
    - write a=x*20000
    - await stream
    - begin sync; look
    - load b => absent
    - release stream
    - finish => a=x*20000

- name: a stream that ends in a transaction leaves none of it in a mirror
  steps:
    - write a=1 z=1
    - connect
    - mirror
    - hold stream after 50000
    - write a=2 b=x*100000 z=2
    - await stream
    - end stream
    - await stream
    - look => stale a=1 z=1
    - release stream
    - look => stale a=1 z=1 | stale a=2 b=x*100000 z=2 ... a=2 b=x*100000 z=2

- name: a mirror is stale in an outage, and catches up
  steps:
    - write a=1 b=1
    - connect
    - mirror
    - cut stream
    - look => a=1 b=1 ... stale a=1 b=1
    - write a=2 -b
    - mend
    - look => stale a=1 b=1 | stale a=2 ... a=2

- name: a mirror is stale until its replay is complete
  steps:
    - write a=1
    - connect
    - mirror
    - cut stream
    - look => a=1 ... stale a=1
    - write a=x*20000
    - write a=y*20000
    - hold stream after 30000
    - end stream
    - await stream
    - load b => absent
    - look => stale a=1 | stale a=x*20000
    - release stream
    - look => stale a=1 | stale a=x*20000 | stale a=y*20000 ... a=y*20000

- name: a mirror is stale when its stream falls silent
  heartbeat: 200ms
  steps:
    - write a=1
    - connect
    - mirror
    - hold stream
    - write a=2
    - look => a=1 ... stale a=1
    - mend
    - look => stale a=1 | stale a=2 ... a=2

- name: a stream that breaks in a snapshot leaves the old state
  steps:
    - write a=1 z=1
    - connect
    - mirror
    - cut stream
    - look => a=1 z=1 ... stale a=1 z=1
    - write a=2 b=2 -z
    - fill 4
    - churn
    - hold stream after 70000
    - end stream
    - await stream
    # By the time that it asks again, the client has dealt with all that it got.
    - end stream
    - await stream
    - look => stale a=1 z=1
    - write -b
    - cut stream
    - mend
    - look => stale a=1 z=1 | stale a=2 fill*4 ... a=2 fill*4

- name: a stream that breaks in the first snapshot leaves nothing of it
  steps:
    - write a=1 b=1 z=1
    - fill 4
    - connect
    - hold stream after 70000
    - begin mirror
    - await stream
    - write -b z=2
    - cut stream
    - mend
    - finish
    - sync; look => a=1 z=2 fill*4

- name: writes during a slow snapshot
  steps:
    - write a=1 b=1 y=1 z=1
    - fill 4
    - connect
    - hold stream after 70000
    - begin mirror
    - await stream
    - write a=2 -b -y z=2
    - release stream
    - finish
    - look => a=1 b=1 y=1 z=1 fill*4 | stale a=1 b=1 y=1 z=1 fill*4 | stale a=2 z=2 fill*4 ... a=2 z=2 fill*4

- name: writes and a pack during a slow snapshot
  steps:
    - write a=1 b=1 y=1 z=1
    # More than the connection's buffers hold, so that the node has yet to read the last keys.
    - fill 300
    - connect
    - hold stream after 70000
    - begin mirror
    - await stream
    - write a=2 -b -y z=2
    - write c=3
    - pack
    - release stream
    - finish
    - sync; look => a=2 c=3 z=2 fill*300

- name: a mirror after a pack while it was away
  steps:
    - write a=1 b=1
    - connect
    - mirror
    - cut stream
    - look => a=1 b=1 ... stale a=1 b=1
    - write a=2 -b
    - write c=2
    - pack
    - mend
    - look => stale a=1 b=1 | stale a=2 c=2 ... a=2 c=2

- name: a mirror after a restore while it was connected
  steps:
    - write a=1 b=1
    - mark backup
    - write a=lost -b c=lost
    - connect
    - mirror
    - look => a=lost c=lost
    - restore backup
    - sync; look => a=1 b=1
    - write a=2
    - sync; look => a=2 b=1

- name: a mirror after a restore while it was away
  steps:
    - write a=1 b=1
    - mark backup
    - connect
    - mirror
    - put c=lost
    - sync; look => a=1 b=1 c=lost
    - cut all
    - look => a=1 b=1 c=lost ... stale a=1 b=1 c=lost
    - restore backup
    - mend
    - look => stale a=1 b=1 c=lost | stale a=1 b=1 ... a=1 b=1

- name: a mirror of another store at the same address
  steps:
    - write a=1 b=1
    - connect
    - mirror
    - cut all
    - look => a=1 b=1 ... stale a=1 b=1
    - move
    - write a=2
    - mend
    - look => stale a=1 b=1 | stale a=2 ... a=2

- name: a mirror whose token narrows and widens again
  steps:
    - write config/a=1 shop/a=1
    - connect
    - mirror
    - cut all
    - look => config/a=1 shop/a=1 ... stale config/a=1 shop/a=1
    - narrow shop/
    - write config/a=2 shop/a=2
    - mend
    - look => stale config/a=1 shop/a=1 | stale shop/a=2 ... shop/a=2
    - widen
    - look => shop/a=2 | stale shop/a=2 | stale config/a=2 shop/a=2 ... config/a=2 shop/a=2

- name: a mirror does not wait for ever for an own write that a restore lost
  steps:
    - write a=1
    - mark backup
    - connect timeout=2s
    - mirror
    - hold stream
    - put a=lost
    - cut all
    - restore backup
    - mend
    - look => stale a=1 ... a=1

- name: a mirror that its token no longer covers stays stale
  steps:
    - write config/a=1
    - connect
    - mirror config/
    - cut all
    - look => config/a=1 ... stale config/a=1
    - narrow shop/
    - write config/a=2 shop/a=2
    - mend
    - load shop/a => 2
    - look => stale config/a=1
