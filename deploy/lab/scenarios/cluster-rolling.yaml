name: A rolling restart
description: Each node in turn gets SIGTERM and is started again, while three groups talk with short pauses.

cluster: {nodes: 3, etcd: 3}
hosts: [{id: f1}, {id: f2}, {id: f3}, {id: p1}, {id: p2}, {id: p3}, {id: e1}, {id: e2}, {id: e3}]
groups:
  - {id: fire, members: [f1, f2, f3]}
  - {id: police, members: [p1, p2, p3]}
  - {id: ems, members: [e1, e2, e3]}

outages:
  - {of: next_node, how: stop, at: 2s, for: 5s, repeat: {times: 3, every: 10s}}

talk:
  - {who: f1, at: 0s, for: 2s, repeat: {times: 7, every: 5s}}
  - {who: f2, at: 2500ms, for: 1500ms, repeat: {times: 7, every: 5s}}
  - {who: p1, at: 500ms, for: 2s, repeat: {times: 11, every: 3s}}
  - {who: e1, at: 1s, for: 3s, repeat: {times: 8, every: 4s}}

duration: 40s
expect:
  - {lost: 0, repeated: 0, out_of_order: 0, overlaps: 0, lost_writes: 0, channel: mbms}
