global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: locokv
    static_configs:
      # Each node's `metrics` address.
      - targets: ["node1:9101", "node2:9101", "node3:9101"]
