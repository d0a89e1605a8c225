name: Slow paths
description: >-
  Unicast takes 50 ms each way and the bearer 120 ms. Bob and Carol leave the bearer and return to
  it twice in one burst: after a blackout, and for a suspension.

hosts: [{id: alice}, {id: bob}, {id: carol}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 200ms, for: 14s}

faults:
  - {path: unicast, delay: 50ms}
  - {path: bearer, delay: 120ms}
  - {hosts: [bob, carol], blackout: true, at: 2s, for: 1s}
  - {suspend: cell, at: 8s, for: 2s}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, sip_sessions: 1}
  - {hosts: [bob, carol], min_fallbacks: 2, min_returns: 2, channel: mbms}
