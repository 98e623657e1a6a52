# Turns compose.yaml into a cluster with a PostgreSQL server and two coordinators. It is another
# cluster, so it needs a project name, and with that volumes, of its own. From the repository's root:
#
#   export COMPOSE_FILE=compose.yaml:deploy/compose.postgres.yaml COMPOSE_PROJECT_NAME=regrow-postgres
#   docker compose up -d
#   export REGROW_COORDINATOR=127.0.0.1:7400,127.0.0.1:7410

x-health: &health
  interval: 5s
  timeout: 10s
  start_period: 30s

x-coordinators: &coordinators
  REGROW_COORDINATOR: coordinator:7400,coordinator2:7400

x-catalog: &catalog
  <<: *coordinators
  REGROW_POSTGRES: postgresql://regrow@postgres/regrow
  REGROW_POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-regrow}

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-bookworm}
    restart: unless-stopped
    environment:
      POSTGRES_USER: regrow
      POSTGRES_DB: regrow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-regrow}
    healthcheck:
      <<: *health
      test: [CMD, pg_isready, --host=127.0.0.1, --username=regrow]
    # The default password is no secret, so only the coordinators share its network.
    networks: [catalog]
    volumes: ["postgres:/var/lib/postgresql/data"]

  coordinator:
    environment:
      <<: *catalog
      REGROW_ADVERTISE: http://127.0.0.1:${CLUSTER_PORT_PREFIX:-74}00
    networks: [default, catalog]

  coordinator2:
    image: ${CLUSTER_IMAGE:-regrow:local}
    pull_policy: never
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    depends_on:
      secrets: {condition: service_completed_successfully}
    command: coordinator --listen 0.0.0.0:7400
    environment:
      <<: *catalog
      REGROW_ADVERTISE: http://127.0.0.1:${CLUSTER_PORT_PREFIX:-74}10
      REGROW_TOKEN_FILE: /secrets/token
      REGROW_ADMIN_TOKEN_FILE: /secrets/admin_token
      REGROW_WRITE_TOKEN_FILE: /secrets/write_token
      REGROW_READ_TOKEN_FILE: /secrets/read_token
      REGROW_LOST_AFTER: ${CLUSTER_LOST_AFTER:-10s}
      REGROW_PEER_ADDRESSES: "true"
    healthcheck:
      <<: *health
      test: [CMD, regrow, ping, "127.0.0.1:7400"]
    networks: [default, catalog]
    ports: ["127.0.0.1:${CLUSTER_PORT_PREFIX:-74}10:7400"]
    volumes: ["secrets:/secrets:ro"]

  gateway: {environment: *coordinators}
  node1: {environment: *coordinators}
  node2: {environment: *coordinators}
  node3: {environment: *coordinators}
  node4: {environment: *coordinators}
  node5: {environment: *coordinators}
  node6: {environment: *coordinators}
  node7: {environment: *coordinators}
  node8: {environment: *coordinators}

networks:
  catalog: {internal: true}

volumes:
  postgres:
