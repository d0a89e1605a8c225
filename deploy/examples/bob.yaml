# An agent on loopback, for the server of bmsc.yaml. docs/ue-agent.md has every key.
user: bob
domain: example.org
server: quic://127.0.0.1:5061
security: open              # no password or encryption of voice: for a lab only
groups: [fire]
http: {listen: 127.0.0.1:8082}
multicast: {interface: lo}
audio:
  rtp_in: 127.0.0.1:6010    # AMR-WB RTP from the application; sent while PTT is pressed
  rtp_out: 127.0.0.1:6012   # what the user is to hear
  # record: heard-bob
