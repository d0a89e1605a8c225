name: Moving between bearers
description: >-
  In the middle of a burst, Bob goes from the north bearer's coverage straight into the south's, and
  Carol does the same through an area that both cover.

bearers: [{id: north}, {id: south}]
hosts:
  - {id: alice}
  - {id: bob}
  - {id: carol}
  - {id: dave, coverage: south}
groups:
  - {id: fire, settings: {delivery: {min_listeners: 1}}}

talk:
  - {who: alice, at: 200ms, for: 10s}

faults:
  - {hosts: bob, at: 2s, move_to: south}
  - {hosts: carol, at: 1s, move_to: [north, south]}
  - {hosts: carol, at: 5s, move_to: south}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, longest_gap: 150ms, sip_sessions: 1}
  - {hosts: [bob, carol, dave], channel: mbms, bearer: south}
  - {hosts: [alice, dave], switches: 0}
