name: 30 % loss on the bearer
description: In the middle of a burst, the bearer begins to lose three packets in ten.

hosts: [{id: alice}, {id: bob}, {id: carol}, {id: dave}, {id: erin}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 200ms, for: 8s}

faults:
  - {hosts: [bob, carol, dave, erin], loss: 30%, at: 3s}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, sip_sessions: 1}
  - {hosts: [bob, carol, dave, erin], min_trials: 4, fallback_within: 1s, channel: unicast}
