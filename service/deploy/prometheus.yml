global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: reopt
    static_configs:
      - targets: ["reopt:9464"]
