apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: spancast-manager
  labels: &labels
    app.kubernetes.io/name: spancast
    app.kubernetes.io/component: manager
spec:
  maxUnavailable: 1
  selector:
    matchLabels: *labels
