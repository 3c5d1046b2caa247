# For a trial on one machine: only that machine can reach the ports. Untested, like the image.
# Before anything else can reach them, replace REOPT_INSECURE with TLS and a callers file. Then also set
# PROMETHEUS_FILE=prometheus-tls.yml, and put the authority that signed the server's certificate in certificates/ca.pem.
services:
  reopt:
    build: ../..
    environment:
      REOPT_HOST: 0.0.0.0
      REOPT_INSECURE: "true"
      REOPT_DATABASE_URL: postgresql+psycopg://reopt@database/reopt
      # Not in the URL, where characters like @ would break it.
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    ports: ["127.0.0.1:50051:50051", "127.0.0.1:9464:9464"]
    volumes: ["store:/store"]
    stop_grace_period: 40s
    restart: unless-stopped
    depends_on:
      database: { condition: service_healthy }
  database:
    image: postgres:15
    environment:
      POSTGRES_USER: reopt
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck: { test: ["CMD", "pg_isready", "-U", "reopt"], interval: 5s }
    restart: unless-stopped
  prometheus:
    image: prom/prometheus
    volumes: ["./${PROMETHEUS_FILE:-prometheus.yml}:/etc/prometheus/prometheus.yml:ro", "./certificates:/certificates:ro", "./alerts.yml:/etc/prometheus/alerts.yml:ro"]
    ports: ["127.0.0.1:9090:9090"]
  grafana:
    image: grafana/grafana
    ports: ["127.0.0.1:3000:3000"]
    volumes: ["./dashboard.json:/dashboards/reopt.json:ro"]
    configs:
      - { source: datasource, target: /etc/grafana/provisioning/datasources/reopt.yml }
      - { source: dashboards, target: /etc/grafana/provisioning/dashboards/reopt.yml }
configs:
  datasource:
    content: |
      apiVersion: 1
      datasources: [{ name: Prometheus, type: prometheus, url: "http://prometheus:9090", isDefault: true }]
  dashboards:
    content: |
      apiVersion: 1
      providers: [{ name: reopt, options: { path: /dashboards } }]
volumes:
  store:
  database:
