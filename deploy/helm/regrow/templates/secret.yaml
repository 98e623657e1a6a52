{{- if eq (empty .Values.secret.contents) (empty .Values.secret.existing) }}
{{- fail "give one of secret.contents and secret.existing: `regrow cluster-secret FILE`, and then --set-file secret.contents=FILE" }}
{{- end }}
{{- if .Values.secret.contents }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "regrow.name" . }}
  labels: {{- include "regrow.labels" . | nindent 4 }}
data:
  secret: {{ .Values.secret.contents | b64enc }}
{{- end }}
