# A manager, three nodes, an origin with one clip, Prometheus and Grafana. See docs/deploying.md.
name: spancast

x-secrets: &secrets
  SPANCAST_CLUSTER_SECRET: ${SPANCAST_CLUSTER_SECRET:?make one with openssl rand -hex 24}
  SPANCAST_ADMIN_TOKEN: ${SPANCAST_ADMIN_TOKEN:?make one with openssl rand -hex 24}

x-spancast: &spancast
  image: spancast:0.1.0
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *spancast
  pull_policy: never # the manager's entry builds it
  depends_on: [manager, origin]
  stop_grace_period: 40s # the drain takes up to 26 s
  environment:
    <<: *secrets
    SPANCAST_ORIGIN: ${ORIGIN:-http://origin}
    SPANCAST_DEFAULT_TTL: 1h
    SPANCAST_CORS_ORIGIN: "*"
    SPANCAST_MANAGER: http://manager:9000
    SPANCAST_LISTEN: 0.0.0.0:8080
    SPANCAST_PEER_LISTEN: 0.0.0.0:7080
    SPANCAST_ADMIN_LISTEN: 0.0.0.0:9080
    SPANCAST_MEMORY: 256MiB
    SPANCAST_DISK: /var/cache/spancast
    SPANCAST_DISK_SIZE: 2GiB
  healthcheck:
    test: [CMD, spancast, status, --admin, "http://127.0.0.1:9080"]
    interval: 10s

services:
  manager:
    <<: *spancast
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    pull_policy: build
    command: [manager, --listen, "0.0.0.0:9000", --state, /var/lib/spancast]
    environment: *secrets
    ports: ["127.0.0.1:9000:9000"]
    volumes: ["manager:/var/lib/spancast"]

  # Each advertises its published port, so that steering works from this machine.
  node-a:
    <<: *node
    command: [serve, --name, node-a, --advertise, "http://127.0.0.1:8081"]
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["node-a:/var/cache/spancast"]

  node-b:
    <<: *node
    command: [serve, --name, node-b, --advertise, "http://127.0.0.1:8082"]
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["node-b:/var/cache/spancast"]

  node-c:
    <<: *node
    command: [serve, --name, node-c, --advertise, "http://127.0.0.1:8083"]
    ports: ["127.0.0.1:8083:8080"]
    volumes: ["node-c:/var/cache/spancast"]

  origin:
    image: nginx:stable-alpine
    restart: unless-stopped
    volumes: ["../src/cli/demo/clip.mp4:/usr/share/nginx/html/clip.mp4:ro"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../grafana/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../grafana/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?choose one for the user admin}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards:ro

volumes:
  manager:
  node-a:
  node-b:
  node-c:
  prometheus:
