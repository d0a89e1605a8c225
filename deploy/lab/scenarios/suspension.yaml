name: Planned suspension
description: The operator suspends the bearer in the middle of a burst, and resumes it before its end.

hosts: [{id: alice}, {id: bob}, {id: carol}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 200ms, for: 8s}

faults:
  - {suspend: cell, at: 1500ms, for: 2s}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, longest_gap: 40ms, return_gap: 40ms}
  - {min_fallbacks: 1, min_returns: 1, channel: mbms, sip_sessions: 1}
