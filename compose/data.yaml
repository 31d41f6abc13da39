# A three-node Redis Cluster for matrices, factors and panels. Set DATA_BIND, CODEDINV_DATA_URL and
# CODEDINV_DATA_PASSWORD in .env, then:
#   docker compose --file data.yaml --project-name codedinv-data up --detach
# docs/data.md says how to put the nodes on several machines.

x-redis: &redis
  image: redis:7-alpine
  # Each node tells clients the others' addresses, so those must be the machine's own.
  network_mode: host

x-settings: &settings
  DATA_BIND: ${DATA_BIND:?set it in compose/.env}
  DATA_MAXMEMORY: ${DATA_MAXMEMORY:-0}
  REDISCLI_AUTH: ${CODEDINV_DATA_PASSWORD:?set it in compose/.env}

x-node: &node
  <<: *redis
  user: redis
  # With its snapshot, a node that restarts has most of what a paused job needs.
  command:
    - sh
    - -c
    - >-
      exec redis-server --bind "$$DATA_BIND" --port "$$PORT"
      --requirepass "$$REDISCLI_AUTH" --masterauth "$$REDISCLI_AUTH"
      --cluster-enabled yes --cluster-announce-ip "$$DATA_BIND" --cluster-node-timeout 5000
      --save 60 1 --rdbcompression no --stop-writes-on-bgsave-error no
      --maxmemory "$$DATA_MAXMEMORY" --maxmemory-policy noeviction
  healthcheck:
    test: [CMD-SHELL, 'redis-cli -h "$$DATA_BIND" -p "$$PORT" ping | grep -q PONG']
    interval: 2s
    timeout: 5s
    retries: 30
  restart: unless-stopped
  stop_grace_period: 60s

services:
  node-1:
    <<: *node
    environment: {<<: *settings, PORT: "7001"}
    volumes: ["node-1:/data"]

  node-2:
    <<: *node
    environment: {<<: *settings, PORT: "7002"}
    volumes: ["node-2:/data"]

  node-3:
    <<: *node
    environment: {<<: *settings, PORT: "7003"}
    volumes: ["node-3:/data"]

  # Joins the nodes into a cluster, the first time only.
  create:
    <<: *redis
    command:
      - sh
      - -c
      - >-
        redis-cli -h "$$DATA_BIND" -p 7001 cluster info | grep -q cluster_slots_assigned:16384 ||
        redis-cli --cluster create "$$DATA_BIND:7001" "$$DATA_BIND:7002" "$$DATA_BIND:7003"
        --cluster-yes
    environment: *settings
    depends_on:
      node-1: {condition: service_healthy}
      node-2: {condition: service_healthy}
      node-3: {condition: service_healthy}

volumes:
  node-1:
  node-2:
  node-3:
