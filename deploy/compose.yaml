# The broker and the coordinator, on Linux. From this folder:
#   docker compose run --rm broker init --name street --host feira.example.org --timezone Europe/Lisbon
#   docker compose up -d
#   docker compose run --rm broker enroll home-01
# A home's node:
#   docker compose run --rm node join INVITATION
#   docker compose up -d node

x-feira: &feira
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  # The coordinator finds its broker on loopback, and the dashboard stays there.
  network_mode: host
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  logging:
    driver: local

services:
  broker:
    <<: *feira
    command: [broker]
    volumes: ["community:/data"]

  coordinator:
    <<: *feira
    command: [coordinator]
    volumes: ["community:/data"]
    depends_on: [broker]

  node:
    <<: *feira
    command: [node]
    profiles: [node]
    volumes: ["node:/data"]
    # devices: [/dev/ttyUSB0]

volumes:
  community:
  node:
