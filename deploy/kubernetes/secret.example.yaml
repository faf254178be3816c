# The shape of the Secret. Make the real one outside version control: see docs/deployment.md.
apiVersion: v1
kind: Secret
metadata:
  name: trackstop
type: Opaque
stringData:
  redis-url: redis://redis:6379/0
  # While it is empty, the API refuses all changes.
  api-token: ""
