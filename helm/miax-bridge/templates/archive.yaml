{{- /* `helm upgrade --reuse-values` from an earlier chart has no `archive`, or only what --set gives it. */}}
{{- $archive := default dict .Values.archive }}
{{- if $archive.enabled }}
{{- if eq (empty $archive.url) (empty $archive.existingClaim) }}
  {{- fail "the archive needs one place: set archive.url or archive.existingClaim" }}
{{- end }}
{{- if .Values.demo.enabled }}
  {{- fail "the demo's Kafka is inside its pod, where the archiver cannot reach it" }}
{{- end }}
{{- /* It has a name of its own, so that the bridge's Service, budget and anti-affinity do not count it. */}}
{{- $own := dict "app.kubernetes.io/name" (printf "%s-archive" .Chart.Name) }}
{{- $labels := merge (deepCopy $own) (include "miax-bridge.labels" . | fromYaml) }}
{{- $values := set (deepCopy .Values) "journal" (dict "enabled" false) }}
{{- $_ := set $values "envFromSecrets" (concat .Values.envFromSecrets (default list $archive.envFromSecrets)) }}
{{- $folder := "/var/lib/miax-bridge/archive" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "miax-bridge.name" . | trunc 55 | trimSuffix "-" }}-archive
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  # A feed has one writer at a time, and Kafka keeps the records while there is none.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- merge (deepCopy $own) (include "miax-bridge.selector" . | fromYaml) | toYaml | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (deepCopy $labels) .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- merge (dict "checksum/config" (include "miax-bridge.config" . | sha256sum)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {{- merge (deepCopy .Values.podSecurityContext) (dict "fsGroupChangePolicy" "OnRootMismatch") | toYaml | nindent 8 }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $key := list "nodeSelector" "serviceAccountName" "tolerations" }}
      {{- if get $archive $key }}
      {{- dict $key (get $archive $key) | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      containers:
        - name: archive
          args: {{ list "archive" "--config" "/etc/miax-bridge/config/bridge.yaml" "--to" (default $folder $archive.url) "--follow" "--every" (toString (default 60 $archive.everySeconds)) | toJson }}
          {{- with $archive.resources }}
          resources: {{- toYaml . | nindent 12 }}
          {{- end }}
          {{- include "miax-bridge.container" (dict "Values" $values "Chart" .Chart) | nindent 10 }}
            {{- if $archive.existingClaim }}
            - {name: archive, mountPath: {{ $folder }}}
            {{- end }}
      volumes:
        {{- include "miax-bridge.volumes" . | nindent 8 }}
        {{- with $archive.existingClaim }}
        - name: archive
          persistentVolumeClaim: {claimName: {{ quote . }}}
        {{- end }}
{{- end }}
