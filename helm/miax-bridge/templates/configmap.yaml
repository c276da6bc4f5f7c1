{{- include "miax-bridge.checks" . -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "miax-bridge.metadata" (list . dict) | nindent 2 }}
data:
  bridge.yaml: |
    {{- toYaml .Values.config | nindent 4 }}
