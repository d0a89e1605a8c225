name: Silent blackout in mid-burst
description: >-
  While Alice talks, each of five listeners loses the bearer without warning, twenty times, at a
  different point between two frames each time.

# A short hold, so that each listener is back on MBMS for its next trial.
agent: {switching: {hold: 500ms, max_hold: 500ms}}
hosts: [{id: alice}, {id: bob}, {id: carol}, {id: dave}, {id: erin}, {id: frank}]
groups:
  - {id: fire, settings: {floor: {max_talk: 2m}}}

talk:
  - {who: alice, at: 200ms, for: 41s}

faults:
  - hosts: [bob, carol, dave, erin, frank]
    blackout: true
    at: 1s
    for: 400ms
    repeat: {times: 20, every: 2s, vary: 200ms}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, sip_sessions: 1}
  - {min_trials: 100, longest_gap: 150ms, median_gap: 100ms}
