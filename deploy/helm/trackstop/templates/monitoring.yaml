{{- $name := include "trackstop.name" . -}}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ $name }}-consumer
  labels: {{ toJson .Values.serviceMonitor.labels }}
spec:
  selector:
    matchLabels:
      {{- include "trackstop.consumerLabels" . | nindent 6 }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
      {{- if .Values.consumer.private }}
      authorization:
        type: Bearer
        credentials: { name: {{ quote .Values.secret.name }}, key: {{ quote .Values.secret.apiToken }} }
      {{- end }}
{{- end }}
{{- if .Values.rules.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  labels: {{ toJson .Values.rules.labels }}
spec:
  {{- .Files.Get "files/rules.yml" | required "files/rules.yml is missing from the chart" | nindent 2 }}
{{- end }}
{{- if .Values.dashboards.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-dashboards
  labels: {{ toJson .Values.dashboards.labels }}
data:
  {{- $source := printf "\"uid\": %q" .Values.dashboards.datasourceUid }}
  {{- range $path, $content := .Files.Glob "files/dashboards/*.json" }}
  trackstop-{{ base $path }}: |
    {{- toString $content | replace "\"uid\": \"trackstop-prometheus\"" $source | trim | nindent 4 }}
  {{- end }}
{{- end }}
