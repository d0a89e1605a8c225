# An agent with no server, on loopback. For a second one, copy this, and change `user` and the port.
user: alice

http:
  listen: 127.0.0.1:8081

off_network:
  # On a real device, the link that the crew shares, such as wlan0.
  interface: lo
  groups:
    - id: fire
      address: 239.9.0.1:41000
      # The same for the whole group. Make your own: openssl rand -hex 16
      key: an example that protects nothing
