apiVersion: 1
providers:
  - name: spancast
    folder: spancast
    type: file
    options:
      path: /var/lib/grafana/dashboards
