name: 300 groups spread over the nodes
description: They are spread at the start, and again after a node has died and come back.

cluster: {nodes: 3, etcd: 3, idle_groups: 297}
hosts: [{id: f1}, {id: f2}, {id: f3}, {id: p1}, {id: p2}, {id: p3}, {id: e1}, {id: e2}, {id: e3}]
groups:
  - {id: fire, members: [f1, f2, f3]}
  - {id: police, members: [p1, p2, p3]}
  - {id: ems, members: [e1, e2, e3]}

outages:
  - {of: next_node, how: kill, at: 2s, for: 6s}

talk:
  - {who: f1, at: 0s, for: 1s, repeat: {times: 2, every: 18s}}

duration: 22s
expect:
  - {largest_share: 1.25, lost: 0, channel: mbms}
