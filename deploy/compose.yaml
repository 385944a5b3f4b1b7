# Untried with a Docker engine: docs/deployment.md says what is tested.
name: ionizer-gateway

services:
  gateway:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: ionizer-gateway
    pull_policy: never
    restart: unless-stopped
    init: true
    # Accepted stops are sent first, which takes 5 s at most.
    stop_grace_period: 15s
    # Behind published ports, clients can all seem to come from one address. The rules for
    # commands, `allow_write` and the audit log need their real ones.
    network_mode: host
    devices:
      - /dev/ionizer-bay1:/dev/ionizer-bay1
    group_add:
      # The number of the group that owns the port: stat -L -c %g /dev/ionizer-bay1
      - "20"
    volumes:
      # The folder, not the file: an editor replaces a file, and a reload would see the old one.
      - /etc/ionizer-gateway:/etc/ionizer-gateway:ro
      - state:/var/lib/ionizer-gateway
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    logging:
      driver: local

volumes:
  state:
