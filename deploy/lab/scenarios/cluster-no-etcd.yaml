name: etcd fails
description: First its leader is killed, and then all of it is down for a minute. Three groups talk throughout.

cluster: {nodes: 3, etcd: 3}
hosts: [{id: f1}, {id: f2}, {id: f3}, {id: p1}, {id: p2}, {id: p3}, {id: e1}, {id: e2}, {id: e3}]
groups:
  - {id: fire, members: [f1, f2, f3]}
  - {id: police, members: [p1, p2, p3]}
  - {id: ems, members: [e1, e2, e3]}

outages:
  - {of: etcd_leader, how: kill, at: 2s, for: 6s}
  - {of: etcd, how: kill, at: 12s, for: 60s}

talk:
  - {who: f1, at: 0s, for: 4s, repeat: {times: 17, every: 5s}}
  - {who: p1, at: 1s, for: 4s, repeat: {times: 17, every: 5s}}
  - {who: e1, at: 2s, for: 4s, repeat: {times: 17, every: 5s}}

expect:
  - {lost: 0, repeated: 0, out_of_order: 0, lost_writes: 0, sip_sessions: 1, channel: mbms}
