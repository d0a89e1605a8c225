# docker compose up -d                   the server
# docker compose --profile agent up -d   and an agent, from ./ue-agent/ue-agent.yaml
name: mcptt

x-program: &program
  image: bmsc:0.1.0
  build: {context: ../.., dockerfile: deploy/container/Containerfile}
  # Multicast does not cross a bridge's NAT, and each call opens ports of its own.
  network_mode: host
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  bmsc:
    <<: *program
    volumes:
      - data:/var/lib/bmsc
      # The image's settings listen on loopback. Mount a folder with your own bmsc.yaml:
      # - ./bmsc:/etc/bmsc:ro

  ue-agent:
    <<: *program
    profiles: [agent]
    command: [ue-agent, run, --config, /etc/ue-agent/ue-agent.yaml, --log-format, json]
    volumes:
      # User 10001 must be able to read it.
      - ./ue-agent:/etc/ue-agent:ro

volumes:
  data:
