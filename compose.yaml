# A coordinator, eight nodes in four zones and an S3 gateway on one machine: `docker compose up -d`.
# docs/deployment.md explains it. The published ports are 7400 to 7408 and 7480, on 127.0.0.1 only;
# CLUSTER_PORT_PREFIX replaces the 74.

x-container: &container
  image: ${CLUSTER_IMAGE:-regrow:local}
  # The `secrets` service builds the image.
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-daemon: &daemon
  <<: *container
  # A daemon that crashes comes back. One that `docker compose kill` ended stays down.
  restart: unless-stopped
  depends_on:
    secrets: {condition: service_completed_successfully}
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-health: &health
  interval: 5s
  timeout: 10s
  start_period: 30s

x-tokens: &tokens
  REGROW_TOKEN_FILE: /secrets/token
  REGROW_ADMIN_TOKEN_FILE: /secrets/admin_token
  REGROW_WRITE_TOKEN_FILE: /secrets/write_token
  REGROW_READ_TOKEN_FILE: /secrets/read_token

x-node: &node
  <<: *daemon
  environment:
    <<: *tokens
    REGROW_LISTEN: 0.0.0.0:7401
    REGROW_CLOCK: compose
    REGROW_DIR: /data
    REGROW_COORDINATOR: coordinator:7400
  healthcheck:
    <<: *health
    test: [CMD, regrow, ping, "127.0.0.1:7401"]

services:
  # Makes the tokens on the first start, and exits.
  secrets:
    <<: *container
    build:
      context: .
      dockerfile: deploy/Dockerfile
      # The Dockerfile's defaults again, as docker-compose 1.29 passes an unset variable as empty.
      args:
        BUILD_BASE: ${BUILD_BASE:-rust:1.95-trixie}
        RUNTIME_BASE: ${RUNTIME_BASE:-gcr.io/distroless/cc-debian13}
        CARGO_PROFILE: ${CARGO_PROFILE:-release}
        CARGO_FLAGS: ${CARGO_FLAGS:-}
    command: secrets /secrets
    network_mode: none
    volumes: ["secrets:/secrets"]

  coordinator:
    <<: *daemon
    command: coordinator --listen 0.0.0.0:7400
    environment:
      <<: *tokens
      REGROW_DIR: /data
      # Short, so that a repair can be watched. The default is 10m.
      REGROW_LOST_AFTER: ${CLUSTER_LOST_AFTER:-10s}
      # For client commands that are run with `docker compose exec`.
      REGROW_PEER_ADDRESSES: "true"
    healthcheck:
      <<: *health
      test: [CMD, regrow, ping, "127.0.0.1:7400"]
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}00:7400"]
    volumes: ["coordinator:/data", "secrets:/secrets:ro"]

  gateway:
    <<: *daemon
    command: gateway --listen 0.0.0.0:7480
    environment:
      REGROW_COORDINATOR: coordinator:7400
      REGROW_PEER_ADDRESSES: "true"
      REGROW_TOKEN_FILE: /secrets/write_token
      REGROW_READ_TOKEN_FILE: /secrets/read_token
      REGROW_S3_ACCESS_KEY: regrow
      REGROW_S3_SECRET_KEY_FILE: /secrets/s3_secret_key
    healthcheck:
      <<: *health
      test: [CMD, regrow, ping, --gateway, "127.0.0.1:7480"]
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}80:7480"]
    volumes: ["secrets:/secrets:ro"]

  # Each node stands for a host of its own. Peers reach it by its service name, and clients by its published port.
  node1:
    <<: *node
    command: >-
      node --name node1 --host node1 --zone zone-a --advertise node1:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}01
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}01:7401"]
    volumes: ["node1:/data", "secrets:/secrets:ro"]

  node2:
    <<: *node
    command: >-
      node --name node2 --host node2 --zone zone-a --advertise node2:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}02
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}02:7401"]
    volumes: ["node2:/data", "secrets:/secrets:ro"]

  node3:
    <<: *node
    command: >-
      node --name node3 --host node3 --zone zone-b --advertise node3:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}03
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}03:7401"]
    volumes: ["node3:/data", "secrets:/secrets:ro"]

  node4:
    <<: *node
    command: >-
      node --name node4 --host node4 --zone zone-b --advertise node4:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}04
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}04:7401"]
    volumes: ["node4:/data", "secrets:/secrets:ro"]

  node5:
    <<: *node
    command: >-
      node --name node5 --host node5 --zone zone-c --advertise node5:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}05
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}05:7401"]
    volumes: ["node5:/data", "secrets:/secrets:ro"]

  node6:
    <<: *node
    command: >-
      node --name node6 --host node6 --zone zone-c --advertise node6:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}06
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}06:7401"]
    volumes: ["node6:/data", "secrets:/secrets:ro"]

  node7:
    <<: *node
    command: >-
      node --name node7 --host node7 --zone zone-d --advertise node7:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}07
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}07:7401"]
    volumes: ["node7:/data", "secrets:/secrets:ro"]

  node8:
    <<: *node
    command: >-
      node --name node8 --host node8 --zone zone-d --advertise node8:7401
      --advertise-client 127.0.0.1:${CLUSTER_PORT_PREFIX:-74}08
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}08:7401"]
    volumes: ["node8:/data", "secrets:/secrets:ro"]

volumes:
  secrets:
  coordinator:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  node7:
  node8:
