# Turns compose.yaml into a cluster with three etcd members and two coordinators. It is another
# cluster, so it needs a project name, and with that volumes, of its own. From the repository's root:
#
#   export COMPOSE_FILE=compose.yaml:deploy/compose.etcd.yaml COMPOSE_PROJECT_NAME=regrow-etcd
#   docker compose up -d
#   export REGROW_COORDINATOR=127.0.0.1:7400,127.0.0.1:7410

x-health: &health
  interval: 5s
  timeout: 10s
  start_period: 30s

x-etcd: &etcd
  image: ${ETCD_IMAGE:-quay.io/coreos/etcd:v3.5.21}
  restart: unless-stopped
  environment:
    ETCD_DATA_DIR: /data/etcd
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: etcd1=http://etcd1:2380,etcd2=http://etcd2:2380,etcd3=http://etcd3:2380
  healthcheck:
    <<: *health
    test: [CMD, etcdctl, endpoint, health]
  # etcd has no password here, so only the coordinators share its network.
  networks: [catalog]

x-coordinators: &coordinators
  REGROW_COORDINATOR: coordinator:7400,coordinator2:7400

x-catalog: &catalog
  <<: *coordinators
  REGROW_ETCD: http://etcd1:2379,http://etcd2:2379,http://etcd3:2379

services:
  etcd1:
    <<: *etcd
    command: etcd --name etcd1 --advertise-client-urls http://etcd1:2379 --initial-advertise-peer-urls http://etcd1:2380
    volumes: ["etcd1:/data"]

  etcd2:
    <<: *etcd
    command: etcd --name etcd2 --advertise-client-urls http://etcd2:2379 --initial-advertise-peer-urls http://etcd2:2380
    volumes: ["etcd2:/data"]

  etcd3:
    <<: *etcd
    command: etcd --name etcd3 --advertise-client-urls http://etcd3:2379 --initial-advertise-peer-urls http://etcd3:2380
    volumes: ["etcd3:/data"]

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
  etcd1:
  etcd2:
  etcd3:
