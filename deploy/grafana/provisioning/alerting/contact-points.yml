apiVersion: 1
contactPoints:
  - orgId: 1
    name: trackstop
    receivers:
      - uid: trackstop-hook
        type: webhook
        disableResolveMessage: true
        settings:
          url: http://consumer:8470/v1/hooks/alerts
          httpMethod: POST
          authorization_scheme: Bearer
          authorization_credentials: $TRACKSTOP_API_TOKEN
