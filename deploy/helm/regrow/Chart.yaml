apiVersion: v2
name: regrow
description: An S3 object store that goes on without any one machine
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.25.0-0"
