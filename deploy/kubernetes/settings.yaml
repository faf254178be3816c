apiVersion: v1
kind: ConfigMap
metadata:
  name: trackstop
data:
  TRACKSTOP_KAFKA_BROKERS: kafka:9092
  TRACKSTOP_LOG_LEVEL: info
