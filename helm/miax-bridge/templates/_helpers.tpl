{{- define "miax-bridge.name" -}}
{{- contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) | replace "." "-" | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{- define "miax-bridge.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "miax-bridge.labels" -}}
{{ include "miax-bridge.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- /* Takes the root context and a map of further labels. */}}
{{- define "miax-bridge.metadata" -}}
{{- $root := index . 0 -}}
name: {{ include "miax-bridge.name" $root }}
namespace: {{ $root.Release.Namespace | quote }}
labels: {{- merge (include "miax-bridge.labels" $root | fromYaml) (index . 1) | toYaml | nindent 2 }}
{{- end }}

{{- /* The kubelet cannot probe a pod's loopback. */}}
{{- define "miax-bridge.listen" -}}
{{- $given := (default dict .Values.config.http).listen | default "0.0.0.0:9464" -}}
{{- regexReplaceAll "^(127\\.[0-9.]+|(?i:localhost)):" $given "0.0.0.0:" -}}
{{- end }}

{{- define "miax-bridge.port" -}}
{{- include "miax-bridge.listen" . | splitList ":" | last -}}
{{- end }}

{{- /* The pods' configuration file. */}}
{{- define "miax-bridge.config" -}}
{{- $config := deepCopy .Values.config -}}
{{- set $config "http" (set (default dict $config.http) "listen" (include "miax-bridge.listen" .)) | toYaml -}}
{{- end }}

{{- /* What the bridge's container and the demo's simulator share. */}}
{{- define "miax-bridge.container" -}}
{{- with .Values.image -}}
image: "{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}"
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
command: [miax-bridge]
env:
  - name: POD_IP
    valueFrom: {fieldRef: {fieldPath: status.podIP}}
  {{- with .Values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with .Values.envFromSecrets }}
envFrom:
  {{- range . }}
  - secretRef: {name: {{ quote . }}}
  {{- end }}
{{- end }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
volumeMounts:
  - {name: config, mountPath: /etc/miax-bridge/config, readOnly: true}
  - {name: tmp, mountPath: /tmp}
  {{- range $index, $secret := .Values.mountSecrets }}
  - {name: secret-{{ $index }}, mountPath: "/etc/miax-bridge/secrets/{{ $secret }}", readOnly: true}
  {{- end }}
{{- end }}

{{- define "miax-bridge.affinity" -}}
podAntiAffinity:
  requiredDuringSchedulingIgnoredDuringExecution:
    - topologyKey: kubernetes.io/hostname
      labelSelector:
        matchLabels: {{- include "miax-bridge.selector" . | nindent 10 }}
{{- end }}
