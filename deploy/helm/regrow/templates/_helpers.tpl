{{/* It leaves room for a pod's number and the hash of its revision. */}}
{{- define "regrow.name" -}}
{{ .Release.Name | trunc 45 | trimSuffix "-" }}
{{- end }}

{{- define "regrow.labels" -}}
app.kubernetes.io/name: regrow
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* What follows a pod's name in its address. */}}
{{- define "regrow.domain" -}}
{{ include "regrow.name" . }}-peers.{{ .Release.Namespace }}.svc
{{- end }}

{{/* The first three, so that the list stays the same when replicas are added. */}}
{{- define "regrow.peers" -}}
{{- $peers := list }}
{{- range until (int (min 3 .Values.replicas)) }}
{{- $peers = append $peers (printf "%s-%d.%s:7400" (include "regrow.name" $) . (include "regrow.domain" $)) }}
{{- end }}
{{- join "," $peers }}
{{- end }}

{{- define "regrow.tlsNames" -}}
{{- $service := printf "%s.%s" (include "regrow.name" .) .Release.Namespace }}
{{- $own := list (include "regrow.name" .) $service (print $service ".svc") (print $service ".svc.cluster.local") }}
{{- concat $own .Values.s3.names | join "," }}
{{- end }}

{{- define "regrow.scheme" -}}
{{ ternary "HTTP" "HTTPS" .Values.s3.plain }}
{{- end }}
