# Scrapes a server and an agent on this host. The alerts and the dashboard rely on these job names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: bmsc
    # With http.tls, add these, with a copy of the server's tls/cert.pem:
    # scheme: https
    # tls_config: {ca_file: bmsc.ca.pem}
    static_configs:
      - targets: ["127.0.0.1:8080"]
  - job_name: ue-agent
    static_configs:
      - targets: ["127.0.0.1:8081"]
