# An emulated bench, the hub with the average, one service per stage and the dashboard. See docs/operations.md.
#
#   RXDSP_DASHBOARD_TOKEN=twelve-or-more-characters docker compose -f docker/compose.yaml up --build
#
# Then open http://127.0.0.1:8050/?token=twelve-or-more-characters
name: rxdsp

x-service: &service
  build: { context: .., dockerfile: docker/Dockerfile }
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["data:/data", "./link.toml:/config/link.toml:ro"]
  logging: { driver: local }

x-stage: &stage
  <<: *service
  depends_on:
    keys: { condition: service_completed_successfully }
    awg: { condition: service_completed_successfully }

services:
  keys:
    <<: *service
    restart: "no"
    command: [keys, /data/keys]

  bench:
    <<: *service
    networks: [instruments]
    command: [emulate, /config/link.toml, --host, 0.0.0.0, --port, "5025"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 5025), 5).close()"]
      interval: 5s
      start_period: 60s

  awg:
    <<: *service
    restart: on-failure
    networks: [instruments]
    command: [awg, /config/link.toml]
    depends_on:
      bench: { condition: service_healthy, restart: true } # a bench that restarts has lost its waveform

  hub:
    <<: *stage
    networks: [default, instruments]
    command: [run, /config/link.toml, --out, /data/results, --resume]
    stop_grace_period: 2m
    healthcheck:
      test: [CMD, rxdsp, status, /data/results]
      start_period: 2m

  resample: { <<: *stage, command: [stage, resample, /config/link.toml] }
  dispersion: { <<: *stage, command: [stage, dispersion, /config/link.toml] }
  frequency: { <<: *stage, command: [stage, frequency, /config/link.toml] }
  polarisation: { <<: *stage, command: [stage, polarisation, /config/link.toml] }
  phase: { <<: *stage, command: [stage, phase, /config/link.toml] }
  reload: { <<: *stage, command: [stage, reload, /config/link.toml] }
  ppe: { <<: *stage, command: [stage, ppe, /config/link.toml] }

  dashboard:
    <<: *stage
    command: [dashboard, "tcp://hub:5556", --host, 0.0.0.0, --port, "8050", --keys, /data/keys]
    environment:
      RXDSP_DASHBOARD_TOKEN: ${RXDSP_DASHBOARD_TOKEN:?set it to a secret of twelve or more characters}
    ports: ["127.0.0.1:8050:8050"]

networks:
  # Instruments have no password, so only the services that drive them are on their network.
  instruments: { internal: true }

volumes:
  data:
