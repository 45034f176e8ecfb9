global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: psstream
    authorization:
      # Beside this file; compose.yaml writes it from PSSTREAM_TOKEN.
      credentials_file: token
    static_configs:
      - targets: ["replica1:8080", "replica2:8080"]

  - job_name: haproxy
    static_configs:
      - targets: ["haproxy:8404"]
