# The server's settings, which become a ConfigMap. So keep passwords out: make users with
# `kubectl exec bmsc-0 -- bmsc user add`.
domain: example.org
data_dir: /var/lib/bmsc/data
http: {listen: 0.0.0.0:8080, tls: true}
sip: {quic: 192.0.2.1:5061, tls: 192.0.2.1:5061}      # the node's address
media: {address: 192.0.2.1, ports: 20000-29999}       # below the NodePort range

bearers:
  - tmgi: 00000100f110
    interface: eth1           # the node's interface towards the radio network
    # Where the node has none, tunnel the bearer by unicast to a BM-SC instead:
    # mb2u: {to: 198.51.100.9:47000, source: 192.0.2.1}
    general_purpose: 239.1.2.1:40000
    subchannels: [239.1.2.2:40002, 239.1.2.3:40004]
