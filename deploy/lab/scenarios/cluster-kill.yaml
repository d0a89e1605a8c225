name: An owner is killed
description: The node that owns fire is killed in mid-burst 20 times, and started again. Two other groups talk on.

cluster: {nodes: 3, etcd: 3}
hosts: [{id: f1}, {id: f2}, {id: f3}, {id: p1}, {id: p2}, {id: p3}, {id: e1}, {id: e2}, {id: e3}]
groups:
  - {id: fire, members: [f1, f2, f3]}
  - {id: police, members: [p1, p2, p3]}
  - {id: ems, members: [e1, e2, e3]}

outages:
  - {of: owner, how: kill, at: 2s, for: 4s, repeat: {times: 20, every: 11s}}

talk:
  - {who: f1, at: 1s, for: 7s, repeat: {times: 20, every: 11s}}
  - {who: p1, at: 1s, for: 7s, repeat: {times: 20, every: 11s}}
  - {who: e1, at: 1s, for: 7s, repeat: {times: 20, every: 11s}}

duration: 226s
expect:
  - {lost_elsewhere: 0, lost_writes: 0, overlaps: 0, repeated: 0, channel: mbms}
  - {group: fire, resumes_within: 5s}
