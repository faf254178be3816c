route:
  receiver: people
  group_by: [alertname, experiment]
  routes:
    # Only alerts that ask for a change reach the hook. Take `ship` out to leave shipping to people.
    - receiver: trackstop
      matchers: ['trackstop_action =~ "ship|stop|pause|disable"']
      group_wait: 0s
      group_interval: 30s
      # A ship that was held back is tried again; other repeats change nothing.
      repeat_interval: 5m
      continue: true
    - receiver: people

receivers:
  # Add your chat or pager here.
  - name: people
  - name: trackstop
    webhook_configs:
      - url: http://consumer:8470/v1/hooks/alerts
        send_resolved: false
        http_config:
          authorization:
            credentials_file: /run/secrets/api_token
