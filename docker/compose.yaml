# A site with several scanners: two replicas behind HAProxy, watched by Prometheus.
# PSSTREAM_TOKEN must be set, in the environment or in a file named .env beside this one.

x-replica: &replica
  build:
    context: ..
    dockerfile: docker/Dockerfile
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # SIGTERM makes a replica solve and send what has arrived, which Docker's 10 s would cut short.
  stop_grace_period: 2m
  environment:
    PSSTREAM_TOKEN: ${PSSTREAM_TOKEN:?choose a token for the page and the metrics}
    PSSTREAM_MAX_SCANS: ${PSSTREAM_MAX_SCANS:-2}
    PSSTREAM_ALLOWED_HOST: ${PSSTREAM_ALLOWED_HOST:-}
    PSSTREAM_RECORD: ${PSSTREAM_RECORD:-}
    PSSTREAM_LOG_JSON: "true"
  volumes:
    # A noise scan and the scans that depend on it may reach different replicas.
    - noise:/var/lib/psstream/noise
    - recordings:/var/lib/psstream/recordings

services:
  replica1:
    <<: *replica
    ports: ["${WEB_ADDRESS:-127.0.0.1}:8081:8080"]

  replica2:
    <<: *replica
    ports: ["${WEB_ADDRESS:-127.0.0.1}:8082:8080"]

  haproxy:
    image: haproxy:2.6
    restart: unless-stopped
    depends_on: [replica1, replica2]
    # Its stop signal lets running scans end.
    stop_grace_period: 2m
    ports: ["${SCANNER_ADDRESS:-127.0.0.1}:9002:9002"]
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro

  prometheus:
    image: prom/prometheus:v2.42.0
    restart: unless-stopped
    environment:
      PSSTREAM_TOKEN: ${PSSTREAM_TOKEN}
    # Prometheus reads a token from a file, but not from the environment.
    entrypoint:
      - sh
      - -c
      - >-
        printenv PSSTREAM_TOKEN > /etc/prometheus/token
        && exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
      - metrics:/prometheus

volumes:
  noise:
  recordings:
  metrics:
