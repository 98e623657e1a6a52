# docs/kubernetes.md explains how to install the chart.

# Build it with deploy/Dockerfile, and push it to a registry that the cluster reaches.
image: ""
imagePullSecrets: []

# Each runs on a machine of its own.
replicas: 3

# The claims of each replica. Kubernetes does not let them change after the installation.
disks:
  count: 2
  size: 100Gi
  # Empty for the cluster's default class.
  storageClass: ""

# The file of `regrow cluster-secret`. Give one of the two.
secret:
  # Its contents, with --set-file secret.contents=FILE.
  contents: ""
  # A Secret that has it under the key `secret`.
  existing: ""

s3:
  serviceType: ClusterIP
  # Serves HTTP in place of HTTPS, as for an ingress that has a certificate of its own.
  plain: false
  # Further names for the servers' certificates. Those of the Service are there already.
  names: []
  # Made at the start, unless they exist.
  buckets: []

# Any keys of docs/configuration.md, such as `lost_after: 30m`.
settings: {}

resources:
  requests:
    cpu: 500m
    memory: 1Gi
nodeSelector: {}
tolerations: []
