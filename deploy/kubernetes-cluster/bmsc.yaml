# The settings of every node. Each takes its machine's name, and the address that leads to etcd.
domain: example.org
data_dir: /var/lib/bmsc/data
http: {listen: 0.0.0.0:8080, tls: true}
sip: {quic: 0.0.0.0:5061, tls: 0.0.0.0:5061}
media: {ports: 20000-29999}

cluster:
  etcd: [https://192.0.2.7:2379, https://192.0.2.8:2379, https://192.0.2.9:2379]
  listen: 0.0.0.0:8443        # for the other nodes
  ca: /etc/etcd-client/ca.pem
  cert: /etc/etcd-client/cert.pem
  key: /etc/etcd-client/key.pem

bearers:
  - tmgi: 00000100f110
    interface: eth1           # every machine's interface towards the radio network
    general_purpose: 239.1.2.1:40000
    subchannels: [239.1.2.2:40002, 239.1.2.3:40004]
