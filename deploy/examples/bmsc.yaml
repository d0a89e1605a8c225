# A lab server on loopback: bmsc serve --config bmsc.yaml
# docs/bmsc.md lists every key.
domain: example.org
security: open              # no passwords or encryption: anyone can speak as any user
http: {listen: 127.0.0.1:8080}
sip: {quic: 127.0.0.1:5061, udp: 127.0.0.1:5060, tcp: 127.0.0.1:5060}

users:
  - {id: alice, priority: 50}
  - {id: bob, priority: 50}
  - {id: carol, priority: 50}
  - {id: chief, priority: 90, emergency: true}

groups:
  - id: fire                # a chat group: each member joins by itself
    members: [alice, bob, carol, chief]
    floor: {queueing: true, max_talk: 30s, preempt_from: 90}
    delivery: {mode: auto, min_listeners: 2}
  - id: command             # one member calls, and the server invites the others
    members: [alice, chief]
    call: prearranged

bearers:
  - tmgi: 00000100f110
    interface: lo
    service_areas: [42]
    general_purpose: 239.1.2.1:40000
    subchannels: [239.1.2.2:40002, 239.1.2.3:40004]  # voice port; floor messages use the next one up
