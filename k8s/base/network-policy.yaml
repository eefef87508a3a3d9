# Only ingress is limited, since the origins may be anywhere.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: spancast-node
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: spancast
      app.kubernetes.io/component: node
  policyTypes: [Ingress]
  ingress:
    # Viewers.
    - ports:
        - { port: 8080, protocol: TCP }
    # Other nodes and the managers. UDP counts the hops between nodes.
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: spancast
      ports:
        - { port: 7080, protocol: TCP }
        - { port: 7080, protocol: UDP }
    # Prometheus.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - { port: 9080, protocol: TCP }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: spancast-manager
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: spancast
      app.kubernetes.io/component: manager
  policyTypes: [Ingress]
  ingress:
    # Viewers are steered on the port that nodes and operators use; signatures and the token guard their routes.
    - ports:
        - { port: 9000, protocol: TCP }
