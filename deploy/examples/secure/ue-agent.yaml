# An agent for the server of bmsc.yaml. `bmsc user add --agent-file` writes the first part for you.
# It holds a password, so let only the agent read it. docs/ue-agent.md lists every key.
user: alice
domain: example.org
password: the one that bmsc user add gave
security: secure
server: [quic://192.0.2.1:5061, tls://192.0.2.1:5061]   # tried in order
ca: alice.ca.pem              # a copy of the server's tls/cert.pem
groups: [fire]
http: {listen: 127.0.0.1:8081}

multicast: {interface: eth1}  # where the modem delivers MBMS
audio:
  rtp_in: 127.0.0.1:6000      # AMR-WB RTP from the application; sent while PTT is pressed
  rtp_out: 127.0.0.1:6002     # what the user is to hear
  # record: /var/lib/ue-agent/alice
