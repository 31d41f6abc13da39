# Workers for a Redis on another machine. Set CODEDINV_URL, CODEDINV_PASSWORD, CODEDINV_HOST and
# CACHE_BIND in .env, then:
#   docker compose --file worker.yaml up --detach --build --scale worker=4

services:
  worker:
    build:
      context: ..
      dockerfile: compose/Dockerfile
    # Each worker's cache takes a free port of CACHE_BIND, where other machines must reach it.
    command: [codedinv, worker, --cache-bind, "${CACHE_BIND:-}"]
    network_mode: host
    environment:
      CODEDINV_URL: ${CODEDINV_URL:?set it in compose/.env}
      CODEDINV_PASSWORD: ${CODEDINV_PASSWORD:?set it in compose/.env}
      CODEDINV_SENTINEL_PASSWORD: ${CODEDINV_SENTINEL_PASSWORD:-}
      CODEDINV_HOST: ${CODEDINV_HOST:?name this machine in compose/.env}
      CODEDINV_THREADS: ${CODEDINV_THREADS:-1}
      CODEDINV_DATA_URL: ${CODEDINV_DATA_URL:-}
      CODEDINV_DATA_PASSWORD: ${CODEDINV_DATA_PASSWORD:-}
    # For a private authority, end the URL with ?ssl_ca_certs=/ca.pem and add:
    # volumes: [/path/to/ca.pem:/ca.pem:ro]
    init: true
    restart: unless-stopped
    stop_grace_period: 60s
