apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "trackstop.name" . }}
data:
  TRACKSTOP_KAFKA_BROKERS: {{ .Values.kafka.brokers | quote }}
  TRACKSTOP_NAMESPACE: {{ .Values.trackstopNamespace | quote }}
  TRACKSTOP_LOG_LEVEL: {{ .Values.logLevel | quote }}
  {{- range $option, $value := .Values.kafka.options }}
  {{- /* Helm reads a number as a float, and would write a million as 1e+06. */}}
  {{ include "trackstop.kafkaVariable" $option }}: {{ ternary (int64 $value) $value (kindIs "float64" $value) | quote }}
  {{- end }}
{{- with .Values.consumer.mapping }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "trackstop.name" $ }}-mapping
data:
  mapping.json: {{ toJson . | quote }}
{{- end }}
