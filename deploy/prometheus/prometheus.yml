global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: trackstop-consumer
    static_configs:
      - targets: ["consumer:8470"]
  - job_name: trackstop-allocator
    static_configs:
      - targets: ["allocator:8471"]
