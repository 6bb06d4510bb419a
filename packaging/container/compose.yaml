# A balancer on this host's interface, by /etc/quiclb-xdp/conf.json: IFACE=eth0 docker compose up -d
# Stopping the container ends only the agent. To end forwarding: docker compose run --rm balancer detach eth0
name: quiclb-xdp

services:
  balancer:
    image: quiclb-xdp:0.3.0
    command: [attach, '${IFACE:-eth0}']
    network_mode: host
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, SYS_ADMIN, NET_RAW, IPC_LOCK]
    security_opt: [no-new-privileges]
    devices: [/dev/net/tun]
    read_only: true
    volumes:
      - ${CONFIG:-/etc/quiclb-xdp}:/etc/quiclb-xdp:ro
      # The lock that all commands on this host share.
      - /run/quiclb-xdp:/run/quiclb-xdp
    # Not "always": after a detach the agent exits with 0, and must not attach again.
    restart: on-failure
