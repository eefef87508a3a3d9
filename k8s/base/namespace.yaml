apiVersion: v1
kind: Namespace
metadata:
  name: spancast
  labels:
    pod-security.kubernetes.io/enforce: restricted
