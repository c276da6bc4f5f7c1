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

{{- /* The journal's values, filled in. `helm upgrade --reuse-values` from an earlier chart has none. */}}
{{- define "miax-bridge.journal" -}}
{{- $journal := default dict .Values.journal -}}
{{- $config := default dict .Values.config.journal -}}
{{- if or $journal.enabled (not (hasKey $journal "enabled")) -}}
path: {{ default "/var/lib/miax-bridge/journal" $config.path | printf "/%s" | clean | quote }} # The working folder is /.
bytes: {{ default (mulf (default 10 $journal.sizeGi) 1073741824) $config.max_bytes | float64 | int64 | quote }}
hostPath: {{ default "" $journal.hostPath | quote }}
existingClaim: {{ default "" $journal.existingClaim | quote }}
{{- end }}
{{- end }}

{{- /* What the bridge's container, the archiver's and the demo's simulator share. It ends in the list of mounts. */}}
{{- define "miax-bridge.container" -}}
{{- $journal := include "miax-bridge.journal" . | fromYaml -}}
{{- with .Values.image -}}
image: "{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}"
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
command: [miax-bridge]
env:
  - name: POD_IP
    valueFrom: {fieldRef: {fieldPath: status.podIP}}
  {{- with $journal }}
  # An earlier image ignores these, where it would refuse a key in the configuration.
  - {name: MIAX_BRIDGE_JOURNAL, value: {{ quote .path }}}
  - {name: MIAX_BRIDGE_JOURNAL_MAX_BYTES, value: {{ quote .bytes }}}
  {{- end }}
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
  {{- with $journal }}
  - {name: journal, mountPath: {{ quote .path }}}
  {{- end }}
  {{- range $index, $secret := .Values.mountSecrets }}
  - {name: secret-{{ $index }}, mountPath: "/etc/miax-bridge/secrets/{{ $secret }}", readOnly: true}
  {{- end }}
{{- end }}

{{- /* The volumes that every such container mounts. */}}
{{- define "miax-bridge.volumes" -}}
- name: config
  {{- if include "miax-bridge.literalSecrets" . }}
  secret: {secretName: {{ include "miax-bridge.name" . }}}
  {{- else }}
  configMap: {name: {{ include "miax-bridge.name" . }}}
  {{- end }}
- name: tmp
  emptyDir: {sizeLimit: 64Mi}
{{- range $index, $secret := .Values.mountSecrets }}
- name: secret-{{ $index }}
  secret: {secretName: {{ quote $secret }}, defaultMode: 288} # 0440
{{- end }}
{{- end }}

{{- define "miax-bridge.affinity" -}}
podAntiAffinity:
  requiredDuringSchedulingIgnoredDuringExecution:
    - topologyKey: kubernetes.io/hostname
      labelSelector:
        matchLabels: {{- include "miax-bridge.selector" . | nindent 10 }}
{{- end }}
