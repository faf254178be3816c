{{/*
The allocator, as an entry of a pod's `initContainers`. It answers at http://127.0.0.1:8471.
From a chart that depends on this one: include "trackstop.sidecar" .Subcharts.trackstop
*/}}
{{- define "trackstop.sidecar" -}}
{{- $sidecar := .Values.sidecar -}}
# A native sidecar: it starts before the application and stops after it.
- name: allocator
  restartPolicy: Always
  image: {{ include "trackstop.image" . }}
  args:
    - allocator
    - --saved-plans=/var/lib/trackstop/plans.json
    {{- if $sidecar.publishExposures }}
    - --publish-exposures
    {{- end }}
    {{- if $sidecar.acceptEvents }}
    - --accept-events
    {{- end }}
    {{- range $sidecar.allowOrigins }}
    - {{ printf "--allow-origin=%s" . | quote }}
    {{- end }}
  ports:
    - { name: allocator, containerPort: 8471 }
  envFrom:
    - configMapRef: { name: {{ include "trackstop.name" . }} }
  env:
    {{- include "trackstop.fromSecret" (list "TRACKSTOP_REDIS_URL" .Values.secret.name .Values.secret.redisUrl) | nindent 4 }}
    {{- with .Values.secret.tokenSecret }}
    {{- include "trackstop.fromSecret" (list "TRACKSTOP_TOKEN_SECRET" $.Values.secret.name .) | nindent 4 }}
    {{- end }}
    {{- if and .Values.secret.kafkaOptions (or $sidecar.publishExposures $sidecar.acceptEvents) }}
    {{- include "trackstop.kafkaSecrets" . | trim | nindent 4 }}
    {{- end }}
    {{- with $sidecar.env }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  # No readiness probe: it would take the whole pod out of service for want of an experiment.
  startupProbe:
    httpGet: { path: /healthz, port: allocator }
    periodSeconds: 1
    failureThreshold: 30
  livenessProbe:
    httpGet: { path: /healthz, port: allocator }
    timeoutSeconds: 2
  resources:
    {{- toYaml $sidecar.resources | nindent 4 }}
  securityContext:
    runAsNonRoot: true
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities: { drop: [ALL] }
    seccompProfile: { type: RuntimeDefault }
  volumeMounts:
    - { name: trackstop-plans, mountPath: /var/lib/trackstop }
    {{- with $sidecar.volumeMounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{/* Where the sidecar saves its plans, as an entry of the pod's `volumes`. */}}
{{- define "trackstop.sidecarVolume" -}}
- name: trackstop-plans
  emptyDir: { sizeLimit: 64Mi }
{{- end }}
