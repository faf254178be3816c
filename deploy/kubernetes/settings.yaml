# Written by deploy/helm/generate.py. Change it there or in the chart, and run `make manifests`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: trackstop
data:
  TRACKSTOP_KAFKA_BROKERS: "kafka:9092"
  TRACKSTOP_NAMESPACE: "trackstop"
  TRACKSTOP_LOG_LEVEL: "info"
