# Three managers that keep their state in an etcd of yours, named in manager.toml.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: spancast

resources:
  - ../../base
  - disruption-budget.yaml

patches:
  - path: manager.yaml
  - path: nodes.yaml

configMapGenerator:
  - name: spancast-manager
    behavior: replace
    files: [manager.toml]
