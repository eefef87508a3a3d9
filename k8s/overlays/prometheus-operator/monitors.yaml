# Add the label that your Prometheus selects monitors by. The network policy admits it from the namespace `monitoring`.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: spancast-node
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: spancast
      app.kubernetes.io/component: node
  podMetricsEndpoints:
    - port: admin
      path: /metrics
      interval: 15s
      relabelings:
        - { targetLabel: job, replacement: spancast-node }
        # A pod keeps its name when its address changes.
        - { targetLabel: instance, sourceLabels: [__meta_kubernetes_pod_name] }
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: spancast-manager
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: spancast
      app.kubernetes.io/component: manager
  podMetricsEndpoints:
    - port: http
      path: /metrics
      interval: 15s
      relabelings:
        - { targetLabel: job, replacement: spancast-manager }
        - { targetLabel: instance, sourceLabels: [__meta_kubernetes_pod_name] }
