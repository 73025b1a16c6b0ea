# A core with IPsec, and two phones with SIMs. See docs/deployment.md.

x-cscfd: &cscfd
  image: ${CSCFD_IMAGE:-cscfd}
  read_only: true
  # These three lines are all that IPsec needs.
  cap_drop: [ALL]
  cap_add: [NET_ADMIN, NET_RAW]
  devices: [/dev/net/tun]
  volumes: [../lab-subscribers.csv:/subscribers.csv:ro]

x-phone: &phone
  <<: *cscfd
  profiles: [phones]
  healthcheck: { disable: true }
  depends_on: { core: { condition: service_healthy } }

services:
  core:
    <<: *cscfd
    environment:
      CSCFD_HSS__SUBSCRIBERS: /subscribers.csv
      CSCFD_P_CSCF__IPSEC__BACKEND: auto
      CSCFD_ADMIN__TOKEN: ${CSCFD_TOKEN:-lab}
    ports: ["127.0.0.1:${CSCFD_CONSOLE_PORT:-8080}:8080"]

  callee:
    <<: *phone
    command: ue answer --proxy core --subscribers /subscribers.csv --imsi 001010000000002 --security ipsec

  caller:
    <<: *phone
    command: ue call --proxy core --subscribers /subscribers.csv --imsi 001010000000001 --security ipsec --to +15550104
