# Scrapes an agent started with --metrics 127.0.0.1:9464. List each balancer of a fleet under targets.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: quiclb-xdp
    static_configs:
      - targets: ['127.0.0.1:9464']
