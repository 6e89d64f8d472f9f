# PostgreSQL and two nodes, which need tokens:
#
#   export POSTGRES_PASSWORD=$(openssl rand -hex 16)   # keep it: the volume remembers it
#   docker compose up --build --wait
#   docker compose exec node1 tidemark token create --role admin

x-node: &node
  build: .
  restart: unless-stopped
  stop_grace_period: 45s
  environment:
    TIDEMARK_DATABASE_URL: postgres://tidemark@postgres/tidemark
    PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    TIDEMARK_AUTH: token
  depends_on:
    postgres:
      condition: service_healthy
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8100/readyz"]
    interval: 5s
    start_period: 30s

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: tidemark
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: ["data:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, tidemark]
      interval: 2s
      retries: 30
  node1:
    <<: *node
    ports: ["127.0.0.1:8100:8100"]
  node2:
    <<: *node
    ports: ["127.0.0.1:8101:8100"]

volumes:
  data:
