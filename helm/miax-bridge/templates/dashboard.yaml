{{- if .Values.dashboard.enabled -}}
{{- $metadata := include "miax-bridge.metadata" (list . .Values.dashboard.labels) | fromYaml -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- set $metadata "name" (printf "%s-dashboard" $metadata.name) | toYaml | nindent 2 }}
data:
  miax-bridge.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
