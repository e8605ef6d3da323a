# PostgreSQL and two replicas. The two secrets come from the environment or from .env: see docs/operations/deploying.md.

x-replica: &replica
  build: .
  user: "10001:10001"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 15s
  environment:
    POLICY_KEYS_DATABASE_URL: postgres://policy_keys:${POSTGRES_PASSWORD:?set it in .env}@postgres/policy_keys
    POLICY_KEYS_SEALING_KEY: ${POLICY_KEYS_SEALING_KEY:?set it in .env}
    POLICY_KEYS_PUBLIC_URL: ${POLICY_KEYS_PUBLIC_URL:-http://127.0.0.1:8080}
  depends_on:
    postgres:
      condition: service_healthy
  healthcheck:
    test: [CMD, policy-keys, health]
    interval: 5s
    timeout: 4s
    start_period: 10s

services:
  postgres:
    image: postgres:15-bookworm
    user: postgres
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    environment:
      POSTGRES_USER: policy_keys
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that sets the database up listens on its socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=policy_keys]
      interval: 2s
      timeout: 2s
      retries: 30

  replica-1:
    <<: *replica
    ports: ["127.0.0.1:8080:8080"]

  replica-2:
    <<: *replica
    ports: ["127.0.0.1:8081:8080"]

volumes:
  postgres:
