# A server for a real network. Put in your own domain, addresses and interface.
# It holds no secret: the tokens and the certificate are generated in data_dir, and users and
# groups are made with `bmsc user add`. docs/bmsc.md lists every key.
domain: example.org
data_dir: /var/lib/bmsc
security: secure

http:
  listen: 198.51.100.1:8080   # on the management network: /metrics needs no token
  tls: true                   # or {cert: FILE, key: FILE}

sip:
  quic: 192.0.2.1:5061        # agents
  tls: 192.0.2.1:5061         # other clients, and agents where UDP is blocked
  # Behind the proxy of kamailio.cfg, on this host, use these two in their place:
  # udp: 127.0.0.1:5060
  # proxies: [127.0.0.1]

media:
  address: 192.0.2.1          # where UEs send voice; behind a NAT, its outer address
  ports: 20000-29999          # two for each call, below the ports that Linux hands out

usage: {keep: 90d}

bearers:
  - tmgi: 00000100f110
    interface: eth1           # towards the radio network
    ttl: 16                   # more than the multicast routers on the way
    service_areas: [42]
    general_purpose: 239.1.2.1:40000
    subchannels: [239.1.2.2:40002, 239.1.2.3:40004]  # one for each group that is on the air at once
