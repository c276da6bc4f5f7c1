apiVersion: apps/v1
kind: Deployment
metadata: {{- include "miax-bridge.metadata" (list . dict) | nindent 2 }}
spec:
  replicas: {{ int .Values.replicas }}
  # A new pod cannot share a node, or its port, with the old one. So the old one goes first, and the others carry on.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  minReadySeconds: 10
  selector:
    matchLabels: {{- include "miax-bridge.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "miax-bridge.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- $annotations := dict "checksum/config" (include "miax-bridge.config" . | sha256sum) "kubectl.kubernetes.io/default-container" "bridge" }}
      {{- with .Values.network.attachments }}
      {{- $_ := set $annotations "k8s.v1.cni.cncf.io/networks" (join "," .) }}
      {{- end }}
      annotations: {{- merge $annotations .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- if eq .Values.network.mode "host" }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      affinity: {{- mergeOverwrite (include "miax-bridge.affinity" . | fromYaml) .Values.affinity | toYaml | nindent 8 }}
      {{- range $key := list "imagePullSecrets" "nodeSelector" "priorityClassName" "serviceAccountName" "tolerations" "topologySpreadConstraints" }}
      {{- if get $.Values $key }}
      {{- dict $key (get $.Values $key) | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      containers:
        - name: bridge
          {{- include "miax-bridge.container" . | nindent 10 }}
          args: [run, --config, /etc/miax-bridge/config/bridge.yaml, --workers, "{{ int .Values.workers }}"]
          workingDir: /
          ports:
            - name: http
              containerPort: {{ include "miax-bridge.port" . }}
              {{- if eq .Values.network.mode "host" }}
              hostPort: {{ include "miax-bridge.port" . }}
              {{- end }}
          # /healthz asks only whether the bridge's loops turn: a Kafka outage or a silent market restarts nothing.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
        {{- if .Values.demo.enabled }}
        - name: simulator
          {{- include "miax-bridge.container" . | nindent 10 }}
          args: {{ concat (list "simulate" "--config" "/etc/miax-bridge/config/bridge.yaml") .Values.demo.simulatorArgs | toJson }}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 2Gi}
        - name: kafka
          image: {{ quote .Values.demo.kafkaImage }}
          securityContext: # The image writes its settings and data under its own user's directories.
            runAsUser: 1000
            runAsGroup: 1000
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
        {{- end }}
      volumes:
        {{- include "miax-bridge.volumes" . | nindent 8 }}
        {{- with include "miax-bridge.journal" . | fromYaml }}
        - name: journal
          {{- if .hostPath }}
          hostPath: {path: {{ quote .hostPath }}, type: Directory}
          {{- else if .existingClaim }}
          persistentVolumeClaim: {claimName: {{ quote .existingClaim }}}
          {{- else }}
          # The kubelet evicts a pod that passes the limit, and it counts whole blocks. So there is room to spare.
          emptyDir: {sizeLimit: {{ add (div (mul (int64 .bytes) 11) 10485760) 64 }}Mi}
          {{- end }}
        {{- end }}
