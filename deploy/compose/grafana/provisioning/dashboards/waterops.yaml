apiVersion: 1
providers:
  - name: waterops
    type: file
    options:
      path: /etc/grafana/dashboards
