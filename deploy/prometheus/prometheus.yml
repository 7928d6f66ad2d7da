# For a Prometheus on the service's machine. Make the token with:
#   waterops tokens create SITE prometheus --role viewer > waterops.token
rule_files: [alerts.yml]

scrape_configs:
  - job_name: waterops
    scrape_interval: 30s
    metrics_path: /api/v1/metrics
    authorization:
      credentials_file: waterops.token
    # From another machine, use TLS, and list the target's name in api.hosts:
    # scheme: https
    # tls_config: {ca_file: utility-ca.pem}
    static_configs:
      - targets: ["127.0.0.1:8080"]
