name: Bearer dies between bursts
description: >-
  The bearer dies while nobody talks: for Bob long before the next burst, for Carol, Dave and Erin
  ever closer to its start.

hosts: [{id: alice}, {id: bob}, {id: carol}, {id: dave}, {id: erin}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 200ms, for: 1s}
  - {who: alice, at: 6s, for: 2s}

faults:
  - {hosts: bob, at: 3s, blackout: true}
  - {hosts: carol, at: 5700ms, blackout: true}
  - {hosts: dave, at: 5900ms, blackout: true}
  - {hosts: erin, at: 5990ms, blackout: true}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, first_frame_late: 400ms, sip_sessions: 1}
  - {hosts: [bob, carol, dave, erin], channel: unicast}
