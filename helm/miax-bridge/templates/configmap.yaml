{{- include "miax-bridge.checks" . -}}
{{- $secret := include "miax-bridge.literalSecrets" . -}}
{{- range include "miax-bridge.warnings" . | trim | splitList "\n" | compact -}}
# {{ . }}
{{ end -}}
apiVersion: v1
kind: {{ if $secret }}Secret{{ else }}ConfigMap{{ end }}
metadata: {{- include "miax-bridge.metadata" (list . dict) | nindent 2 }}
data:
  {{- if $secret }}
  bridge.yaml: {{ include "miax-bridge.config" . | b64enc }}
  {{- else }}
  bridge.yaml: |
    {{- include "miax-bridge.config" . | nindent 4 }}
  {{- end }}
