{{- /* The rules that a schema cannot state, or cannot explain. */}}
{{- define "miax-bridge.checks" -}}
{{- $config := .Values.config }}
{{- if not (and $config.kafka $config.feeds) }}
  {{- fail "put the bridge's configuration, with `kafka` and `feeds`, under the value `config`; or try the chart with values-demo.yaml" }}
{{- end }}

{{- $listen := dig "http" "listen" "" $config }}
{{- if or (regexMatch "^(127\\.|localhost:)" $listen) (not (regexMatch ":[1-9][0-9]*$" $listen)) }}
  {{- fail (printf "config.http.listen is %q, which the probes cannot reach: leave it out, or give 0.0.0.0 or ${POD_IP} and a port" $listen) }}
{{- end }}

{{- if ne (eq .Values.network.mode "multus") (not (empty .Values.network.attachments)) }}
  {{- fail "network.mode multus and network.attachments go together: set both or neither" }}
{{- end }}
{{- if and .Values.demo.enabled (or (ne .Values.network.mode "pod") (gt (int .Values.replicas) 1)) }}
  {{- fail "the demo is one pod, away from the node's network: use values-demo.yaml" }}
{{- end }}
{{- if and .Values.prometheusRule.enabled (not .Values.podMonitor.enabled) (not .Values.prometheusRule.job) }}
  {{- fail "the alerts need the metrics: set podMonitor.enabled, or name your own scrape's job in prometheusRule.job" }}
{{- end }}

{{- $secrets := dict }}
{{- range $name, $feed := $config.feeds }}
  {{- if and (not $feed.interface) (not $.Values.demo.enabled) }}
    {{- fail (printf "config.feeds.%s.interface is not set, so the bridge would listen on loopback and hear nothing" $name) }}
  {{- end }}
  {{- range $key, $value := pick (default dict $feed.login) "username" "computer_id" }}
    {{- $_ := set $secrets (printf "feeds.%s.login.%s" $name $key) $value }}
  {{- end }}
{{- end }}
{{- range $section := list "kafka" "schema_registry" }}
  {{- range $key, $value := (default dict (get $config $section)).properties }}
    {{- if regexMatch "password|secret|token$|passphrase|key\\.pem|user\\.info|jaas|oauthbearer\\.config" $key }}
      {{- $_ := set $secrets (printf "%s.properties.%s" $section $key) $value }}
    {{- end }}
  {{- end }}
{{- end }}
{{- range regexFindAll "://[^/,]*@" (default "" (default dict $config.schema_registry).url) -1 }}
  {{- if not (hasSuffix "}@" .) }}
    {{- $_ := set $secrets "schema_registry.url's login" "" }}
  {{- end }}
{{- end }}
{{- range $place, $value := $secrets }}
  {{- if not (regexMatch "(^|[^$])\\$\\{[A-Za-z_][A-Za-z0-9_]*\\}$" (toString $value)) }}
    {{- fail (printf "config.%s would be stored in a ConfigMap: write ${NAME} there, and list a Secret with the key NAME in envFromSecrets" $place) }}
  {{- end }}
{{- end }}

{{- if not .Values.envFromSecrets }}
  {{- $given := list "${POD_IP}" }}
  {{- range .Values.env }}
    {{- $given = append $given (printf "${%s}" .name) }}
  {{- end }}
  {{- range regexFindAll "\\$\\{[A-Za-z_][A-Za-z0-9_]*\\}" (toJson $config | replace "$${" "") -1 }}
    {{- if not (has . $given) }}
      {{- fail (printf "config uses %s, and nothing sets it: list the Secret that has it in envFromSecrets" .) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
