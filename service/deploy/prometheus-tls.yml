# For a server with TLS, whose HTTP port then speaks nothing else. Its certificate must name the host `reopt`.
global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: reopt
    scheme: https
    tls_config: { ca_file: /certificates/ca.pem }
    static_configs:
      - targets: ["reopt:9464"]
