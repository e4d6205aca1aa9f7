# A daemon, a day of simulated photons with a burst a minute, and a subscriber:
#   docker compose -f deploy/compose.yaml up --build
# The three share one loopback interface, so nothing is exposed and no keys are needed.
name: shadowgram

x-common: &common
  image: shadowgram
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-client: &client
  <<: *common
  network_mode: service:daemon
  depends_on:
    daemon: {condition: service_healthy}
  healthcheck: {disable: true}

services:
  daemon:
    <<: *common
    build: ..
    command: serve --instrument hete-wxm
    volumes: ["state:/var/lib/shadowgram"]

  source:
    <<: *client
    command: simulate --instrument hete-wxm --to tcp://127.0.0.1:7410 --speed 1 --duration 86400 --bursts 1440

  subscriber:
    <<: *client
    command: subscribe --since 0

volumes:
  state:
