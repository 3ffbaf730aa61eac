# daskrecon certificates -o deploy/tls
# DATA=/data OWNER=$(id -u):$(id -g) docker compose -f deploy/compose.yaml up --scale worker=4
# Clients then pass --scheduler tls://HOST:8786 --tls deploy/tls, and outputs under $DATA.
x-member: &member
  image: daskrecon
  build: {context: .., dockerfile: deploy/Dockerfile}
  # The owner of the key and of the data.
  user: ${OWNER:-1000:1000}
  environment:
    DASKRECON_CACHE: /tmp/daskrecon
  volumes:
    - ./tls:/tls:ro
    # At the same path as on the clients.
    - ${DATA:?set DATA to the shared folder}:${DATA}
  restart: unless-stopped
  stop_grace_period: 30s

services:
  scheduler:
    <<: *member
    command: [serve, --host, 0.0.0.0, --workers, "0"]
    ports: ["8786:8786"]
  worker:
    <<: *member
    command: [serve, --join, "tls://scheduler:8786", --workers, "1", --memory-limit, 4GB]
    depends_on: [scheduler]
