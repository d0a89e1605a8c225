# As installed, the server is secure and listens on loopback alone. To serve a network, follow
# /usr/share/doc/bmsc/docs/operating.md. Check a change with: bmsc check --config /etc/bmsc/bmsc.yaml

# Set this before making users: their password hashes include it.
domain: example.org
data_dir: /var/lib/bmsc
http: {listen: 127.0.0.1:8080}
sip: {quic: 127.0.0.1:5061}
