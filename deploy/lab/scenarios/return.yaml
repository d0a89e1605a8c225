name: Return to MBMS
description: >-
  Bob and Carol lose the bearer while nobody talks, and go back to it in the middle of a burst.

hosts: [{id: alice}, {id: bob}, {id: carol}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 2s, for: 5s}

faults:
  - {hosts: [bob, carol], at: 200ms, for: 1500ms, blackout: true}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, sip_sessions: 1}
  - {hosts: [bob, carol], min_returns: 1, return_gap: 40ms, longest_gap: 40ms, channel: mbms}
