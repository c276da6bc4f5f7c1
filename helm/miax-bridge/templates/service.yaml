apiVersion: v1
kind: Service
metadata: {{- include "miax-bridge.metadata" (list . dict) | nindent 2 }}
spec:
  selector: {{- include "miax-bridge.selector" . | nindent 4 }}
  # The status page matters most when the bridge is not ready.
  publishNotReadyAddresses: true
  sessionAffinity: ClientIP
  ports:
    - {name: http, port: 9464, targetPort: http}
