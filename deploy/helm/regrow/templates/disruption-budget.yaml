apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "regrow.name" . }}
  labels: {{- include "regrow.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "regrow.labels" . | nindent 6 }}
