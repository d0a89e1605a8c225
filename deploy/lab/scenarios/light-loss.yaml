name: 5 % random loss on the bearer
description: Each listener misses one packet in twenty, and each misses different ones.

hosts: [{id: alice}, {id: bob}, {id: carol}, {id: dave}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 200ms, for: 25s}

faults:
  - {loss: 5%, at: 0s}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, sip_sessions: 1}
  - {fallbacks: 0, channel: mbms, min_fec_share: 90%}
