name: Heartbeats on an idle subchannel
description: After one short burst nobody talks, and the group keeps its subchannel.

duration: 12s
hosts: [{id: alice}, {id: bob}]
groups: [{id: fire}]

talk:
  - {who: alice, at: 200ms, for: 1s}

expect:
  - {idle_kbps: 8, lost: 0, switches: 0, channel: mbms}
