# Redis, workers and Flower on one machine. Copy .env.example to .env and set both passwords, then:
#   docker compose up --detach --build --scale worker=4

x-codedinv: &codedinv
  build:
    context: ..
    dockerfile: compose/Dockerfile
  init: true
  restart: unless-stopped
  depends_on:
    redis:
      condition: service_healthy

x-login: &login
  CODEDINV_URL: redis://redis:6379/0
  CODEDINV_PASSWORD: &password ${CODEDINV_PASSWORD:?set it in compose/.env}

services:
  redis:
    image: redis:7-alpine
    # Snapshots, since an append-only file would write every panel to disk on its way through.
    command:
      - redis-server
      - --requirepass
      - *password
      - --save
      - 60 1
      - --rdbcompression
      - "no"
      - --stop-writes-on-bgsave-error
      - "no"
      - --maxmemory
      - ${REDIS_MAXMEMORY:-0}
      - --maxmemory-policy
      - noeviction
    environment:
      REDISCLI_AUTH: *password
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      timeout: 5s
      retries: 30
    ports:
      - ${REDIS_BIND:-127.0.0.1}:${REDIS_PORT:-6379}:6379
    volumes:
      - redis:/data
    restart: unless-stopped
    stop_grace_period: 60s

  worker:
    <<: *codedinv
    # The caches are not published, so only these containers reach them.
    command: [codedinv, worker, --cache-bind, 0.0.0.0]
    environment:
      <<: *login
      # Each container has its own host name, so say that they share a machine.
      CODEDINV_HOST: ${CODEDINV_HOST:-main}
      CODEDINV_THREADS: ${CODEDINV_THREADS:-1}
      CODEDINV_DATA_URL: ${CODEDINV_DATA_URL:-}
      CODEDINV_DATA_PASSWORD: ${CODEDINV_DATA_PASSWORD:-}
    deploy:
      replicas: 2
    stop_grace_period: 60s

  flower:
    <<: *codedinv
    command: [codedinv, flower, --address, 0.0.0.0, --port, "5555"]
    environment:
      <<: *login
      CODEDINV_FLOWER_PASSWORD: ${CODEDINV_FLOWER_PASSWORD:?set it in compose/.env}
    ports:
      - ${FLOWER_BIND:-127.0.0.1}:${FLOWER_PORT:-5555}:5555

volumes:
  redis:
