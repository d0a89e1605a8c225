name: An owner lapses, and lives on
description: >-
  The owner of fire is frozen past its lease and thawed, then cut off from etcd, and then from etcd and
  the other nodes. Each time one member talks through it while another keeps asking for the floor.

cluster: {nodes: 3, etcd: 3}
hosts: [{id: f1}, {id: f2}, {id: f3}, {id: p1}, {id: p2}, {id: p3}, {id: e1}, {id: e2}, {id: e3}]
groups:
  - {id: fire, members: [f1, f2, f3]}
  - {id: police, members: [p1, p2, p3]}
  - {id: ems, members: [e1, e2, e3]}

outages:
  - {of: owner, how: freeze, at: 2s, for: 7s}
  - {of: owner, how: cut_from_etcd, at: 20s, for: 8s}
  - {of: owner, how: isolate, at: 38s, for: 10s}

talk:
  - {who: f1, at: 1s, for: 10s, repeat: {times: 3, every: 18s}}
  - {who: f2, at: 3s, for: 8s, may_be_refused: true, repeat: {times: 3, every: 20s}}
  - {who: p1, at: 1s, for: 10s, repeat: {times: 3, every: 18s}}
  - {who: e1, at: 1s, for: 10s, repeat: {times: 3, every: 18s}}

duration: 58s
expect:
  - {overlaps: 0, repeated: 0, lost_elsewhere: 0, lost_writes: 0, channel: mbms}
