# Merge into your own prometheus.yml, with alerts.yml beside it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ionizer-gateway   # alerts.yml relies on this name
    static_configs:
      # Each gateway's [web] address. Labels that you add here reach every alert.
      - targets: ["192.168.10.5:8080", "192.168.10.6:8080"]
        labels:
          area: assembly
      - targets: ["192.168.20.5:8080"]
        labels:
          area: coating
