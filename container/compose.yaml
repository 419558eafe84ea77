# A broker, a box and the dashboard on one machine, for a trial. docs/containers.md has the steps.
# Nothing here asks for a password, so both ports are published on loopback only.
services:
  broker:
    image: ${BROKER_IMAGE:-docker.io/library/eclipse-mosquitto:2}
    command: ["mosquitto", "-c", "/mosquitto/config/kerbcast.conf"]
    ports: ["127.0.0.1:${BROKER_PORT:-1883}:1883"]
    volumes: ["./mosquitto.conf:/mosquitto/config/kerbcast.conf:ro", "broker:/mosquitto/data"]
    restart: always

  box:
    image: ${BOX_IMAGE:-kerbcast-box}
    environment:
      KERBCAST_BOX: ${KERBCAST_BOX:-trial}
      KERBCAST_BROKER: mqtt://broker:1883
      KERBCAST_TRUSTED_KEY: ${KERBCAST_TRUSTED_KEY:?set it to what kerbcast keygen prints}
    volumes: ["box:/data"]
    read_only: true
    cap_drop: [ALL]
    depends_on: [broker]
    restart: always

  dashboard:
    image: ${DASHBOARD_IMAGE:-kerbcast-dashboard}
    command: ["dashboard", "--broker", "mqtt://broker:1883", "--data", "/data", "--listen", "0.0.0.0:8080", "--behind-proxy"]
    ports: ["127.0.0.1:${DASHBOARD_PORT:-8080}:8080"]
    volumes: ["dashboard:/data"]
    read_only: true
    cap_drop: [ALL]
    depends_on: [broker]
    restart: always

volumes:
  broker:
  box:
  dashboard:
