apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "regrow.name" . }}
  labels: {{- include "regrow.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "regrow.name" . }}-peers
  replicas: {{ .Values.replicas }}
  # The first servers found the cluster together.
  podManagementPolicy: Parallel
  # Time for a restarted server to get the shards that it has missed, before the next one stops.
  minReadySeconds: 60
  selector:
    matchLabels: {{- include "regrow.labels" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "regrow.labels" . | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {{- include "regrow.labels" . | nindent 18 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: regrow
          image: {{ required "give the image that you have built, as with --set image=registry.example.com/regrow:0.2.0" .Values.image | quote }}
          args:
            - server
            {{- range until (int .Values.disks.count) }}
            - /disks/{{ . }}
            {{- end }}
            - --host=$(MACHINE)
            - --listen=0.0.0.0:7400
            - --advertise=$(POD).{{ include "regrow.domain" . }}:7400
            - --s3-listen=0.0.0.0:7480
            - {{ print "--tls-names=" (include "regrow.tlsNames" .) | quote }}
            {{- with .Values.s3.buckets }}
            - {{ print "--buckets=" (join "," .) | quote }}
            {{- end }}
          # What is set here also serves `regrow` commands that are run in the pod.
          env:
            - {name: MACHINE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: REGROW_PEERS, value: {{ include "regrow.peers" . | quote }}}
            - {name: REGROW_SECRET_FILE, value: /secrets/secret}
            - {name: REGROW_S3_PLAIN, value: {{ .Values.s3.plain | quote }}}
            {{- range $key, $value := .Values.settings }}
            - {name: {{ print "REGROW_" (upper $key) | quote }}, value: {{ $value | quote }}}
            {{- end }}
          ports:
            - {name: cluster, containerPort: 7400}
            - {name: s3, containerPort: 7480}
          startupProbe:
            httpGet: {path: /-/healthz, port: s3, scheme: {{ include "regrow.scheme" . }}}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /-/healthz, port: s3, scheme: {{ include "regrow.scheme" . }}}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /-/ready, port: s3, scheme: {{ include "regrow.scheme" . }}}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 2
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secret, mountPath: /secrets, readOnly: true}
            {{- range until (int .Values.disks.count) }}
            - {name: disk{{ . }}, mountPath: /disks/{{ . }}}
            {{- end }}
      volumes:
        - name: secret
          secret:
            secretName: {{ .Values.secret.existing | default (include "regrow.name" .) | quote }}
            defaultMode: 0440
  volumeClaimTemplates:
    {{- range until (int .Values.disks.count) }}
    - metadata:
        name: disk{{ . }}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.disks.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ quote $.Values.disks.size }}
    {{- end }}
