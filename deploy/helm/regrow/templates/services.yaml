apiVersion: v1
kind: Service
metadata:
  name: {{ include "regrow.name" . }}
  labels: {{- include "regrow.labels" . | nindent 4 }}
spec:
  type: {{ .Values.s3.serviceType }}
  selector: {{- include "regrow.labels" . | nindent 4 }}
  ports:
    - {name: s3, port: 7480, targetPort: s3}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "regrow.name" . }}-peers
  labels: {{- include "regrow.labels" . | nindent 4 }}
spec:
  clusterIP: None
  # No server is ready before they have found each other.
  publishNotReadyAddresses: true
  selector: {{- include "regrow.labels" . | nindent 4 }}
  ports:
    - {name: cluster, port: 7400, targetPort: cluster}
