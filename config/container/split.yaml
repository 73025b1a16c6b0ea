# One role per container, with two S-CSCFs that share their users through Redis. Phones are on a
# network of their own, since the core believes whatever comes from `trusted`. See docs/deployment.md.

x-node: &node
  image: ${CSCFD_IMAGE:-cscfd}
  read_only: true
  cap_drop: [ALL]
  restart: on-failure

x-home: &home
  CSCFD_TRUSTED: 172.30.1.0/24
  CSCFD_STORE__URL: redis://redis:6379
  CSCFD_HSS__SUBSCRIBERS: /subscribers.csv

x-shared: &shared
  <<: *node
  volumes: [../lab-subscribers.csv:/subscribers.csv:ro, ./split.toml:/etc/cscfd/cscfd.toml:ro]
  depends_on: [redis]

x-ipsec: &ipsec
  cap_add: [NET_ADMIN, NET_RAW]
  devices: [/dev/net/tun]

services:
  redis:
    image: ${REDIS_IMAGE:-redis:7}
    command: redis-server --appendonly yes --protected-mode no
    networks: { core: { ipv4_address: 172.30.1.10 } }

  p-cscf:
    <<: [*node, *ipsec]
    environment:
      CSCFD_ROLES: p-cscf
      CSCFD_TRUSTED: 172.30.1.0/24
      CSCFD_P_CSCF__LISTEN: 172.30.1.11,172.30.2.11
      CSCFD_P_CSCF__HOME: sip:172.30.1.12
      CSCFD_P_CSCF__IPSEC__BACKEND: auto
    volumes: [./split.toml:/etc/cscfd/cscfd.toml:ro]
    networks: { core: { ipv4_address: 172.30.1.11 }, access: { ipv4_address: 172.30.2.11 } }

  i-cscf:
    <<: *shared
    environment:
      <<: *home
      CSCFD_ROLES: i-cscf
      CSCFD_I_CSCF__LISTEN: eth0
      CSCFD_I_CSCF__S_CSCFS: '[{ uri = "sip:172.30.1.13" }, { uri = "sip:172.30.1.14" }]'
    networks: { core: { ipv4_address: 172.30.1.12 } }

  s-cscf-1: &s-cscf
    <<: *shared
    environment:
      <<: *home
      CSCFD_ROLES: s-cscf
      CSCFD_S_CSCF__LISTEN: eth0
      CSCFD_S_CSCF__HOME: sip:172.30.1.12
    networks: { core: { ipv4_address: 172.30.1.13 } }

  s-cscf-2:
    <<: *s-cscf
    networks: { core: { ipv4_address: 172.30.1.14 } }

  callee: &phone
    <<: [*node, *ipsec]
    restart: "no"
    profiles: [phones]
    healthcheck: { disable: true }
    volumes: [../lab-subscribers.csv:/subscribers.csv:ro]
    command: ue answer --proxy 172.30.2.11 --subscribers /subscribers.csv --imsi 001010000000002 --security ipsec
    networks: [access]

  caller:
    <<: *phone
    command: ue call --proxy 172.30.2.11 --subscribers /subscribers.csv --imsi 001010000000001 --security ipsec --to +15550104

networks:
  core: { internal: true, ipam: { config: [{ subnet: 172.30.1.0/24 }] } }
  access: { ipam: { config: [{ subnet: 172.30.2.0/24 }] } }
