name: Healthy bearer for 10 minutes
description: >-
  A bearer that loses nothing, but delivers in batches and with jitter. Two people talk, with short
  and long pauses between them.

duration: 10m
hosts: [{id: alice}, {id: bob}, {id: carol}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 1s, for: 8s, repeat: {times: 20, every: 30s, vary: 1s}}
  - {who: bob, at: 11s, for: 4s, repeat: {times: 10, every: 60s, vary: 2s}}

faults:
  - {batch: 80ms, jitter: 30ms}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, sip_sessions: 1}
  - {fallbacks: 0, channel: mbms}
