name: The server dies, and the crew talks on
description: >-
  Twenty agents lose their server and take turns without it. Three of them are out of range at
  first, and come into it in mid-burst. Then the server returns, and so do they.

off_network: true
hosts: [
  {id: ue1}, {id: ue2}, {id: ue3}, {id: ue4}, {id: ue5}, {id: ue6}, {id: ue7}, {id: ue8}, {id: ue9}, {id: ue10},
  {id: ue11}, {id: ue12}, {id: ue13}, {id: ue14}, {id: ue15}, {id: ue16}, {id: ue17}, {id: ue18}, {id: ue19}, {id: ue20},
]
groups: [{id: fire}]

outages:
  - {of: bmsc, how: kill, at: 2s, for: 34s}

faults:
  - {hosts: ue18, path: unicast, blackout: true, at: 2s, for: 7130ms}
  - {hosts: ue19, path: unicast, blackout: true, at: 2s, for: 8170ms}
  - {hosts: ue20, path: unicast, blackout: true, at: 2s, for: 9210ms}

talk:
  - {who: ue1, at: 200ms, for: 1s}
  - {who: ue2, at: 8s, for: 4s}
  - {who: ue3, at: 13s, for: 500ms, repeat: {times: 5, every: 4s}}
  - {who: ue10, at: 14s, for: 500ms, repeat: {times: 5, every: 4s}}
  - {who: ue17, at: 15s, for: 500ms, repeat: {times: 5, every: 4s}}
  - {who: ue20, at: 16s, for: 500ms, repeat: {times: 5, every: 4s}}
  # The server comes back in the middle of this one.
  - {who: ue4, at: 34s, for: 8s}
  - {who: ue5, at: 45s, for: 1s}

expect:
  - {off_network_within: 5s, press_to_grant: 300ms, repeated: 0, out_of_order: 0, overlaps: 0, channel: mbms}
  - hosts: [ue1, ue2, ue3, ue4, ue5, ue6, ue7, ue8, ue9, ue10, ue11, ue12, ue13, ue14, ue15, ue16, ue17]
    lost: 0
  - {hosts: [ue18, ue19, ue20], late_entry: 350ms}
