# Three nodes over TCP, with Prometheus and Grafana. All ports are published on loopback only.
#
#   export PASSWORD=$(openssl rand -hex 16) SECRET=$(openssl rand -hex 32)
#   docker compose -f deploy/container/compose.yaml up --build
name: locokv

x-node: &node
  build:
    context: ../..
    dockerfile: deploy/container/Dockerfile
  restart: on-failure
  # A node hands its copies over, or saves, before it exits.
  stop_grace_period: 10m
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-settings: &settings
  LOCOKV_NODE_PASSWORD: ${PASSWORD:?set PASSWORD, for clients and for Grafana}
  LOCOKV_NODE_THREADS: "1"
  LOCOKV_CLUSTER_FABRIC: tcp
  LOCOKV_CLUSTER_SECRET: ${SECRET:?set SECRET, which the nodes prove to each other}
  LOCOKV_CLUSTER_PEERS: 1=node1:7100,2=node2:7100,3=node3:7100

services:
  node1:
    <<: *node
    environment:
      <<: *settings
      LOCOKV_NODE_ID: "1"
    ports: ["127.0.0.1:6379:6379"]
    volumes: ["node1:/var/lib/locokv"]
  node2:
    <<: *node
    environment:
      <<: *settings
      LOCOKV_NODE_ID: "2"
    ports: ["127.0.0.1:6380:6379"]
    volumes: ["node2:/var/lib/locokv"]
  node3:
    <<: *node
    environment:
      <<: *settings
      LOCOKV_NODE_ID: "3"
    ports: ["127.0.0.1:6381:6379"]
    volumes: ["node3:/var/lib/locokv"]
  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]
  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${PASSWORD}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  node1:
  node2:
  node3:
