apiVersion: 1
providers:
  - name: trackstop
    folder: trackstop
    type: file
    options:
      path: /etc/grafana/dashboards
