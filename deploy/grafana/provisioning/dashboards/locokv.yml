apiVersion: 1
providers:
  - name: LocoKV
    type: file
    options:
      path: /etc/grafana/dashboards
