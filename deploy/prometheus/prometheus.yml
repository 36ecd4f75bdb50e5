# Scrape every gateway: each reports the pools that it owns.
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: reo
    authorization:
      credentials_file: /etc/prometheus/reo-token # a copy of token-read-only from reod's state directory
    static_configs:
      - targets: ["127.0.0.1:7360"]
