# A daemon, a day of simulated photons with a burst a minute, and a subscriber:
#   docker compose -f deploy/compose.yaml up --build
# They meet at Unix sockets in a volume, which outlasts a restart of any of them and needs no keys.
name: shadowgram

x-common: &common
  image: shadowgram
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  network_mode: none
  environment:
    SHADOWGRAM_INGEST: ipc:///run/shadowgram/ingest
    SHADOWGRAM_PUBLISH: ipc:///run/shadowgram/publish
    SHADOWGRAM_QUERY: ipc:///run/shadowgram/query

x-client: &client
  <<: *common
  volumes: ["sockets:/run/shadowgram"]
  depends_on:
    daemon: {condition: service_healthy}
  healthcheck: {disable: true}

services:
  daemon:
    <<: *common
    build: ..
    command: serve --instrument hete-wxm
    volumes: ["state:/var/lib/shadowgram", "sockets:/run/shadowgram"]

  source:
    <<: *client
    command: simulate --instrument hete-wxm --to ipc:///run/shadowgram/ingest --speed 1 --duration 86400 --bursts 1440

  subscriber:
    <<: *client
    command: subscribe --since 0

volumes:
  state:
  sockets:
