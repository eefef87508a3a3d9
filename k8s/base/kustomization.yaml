# Three nodes and a manager. They wait for the Secret `spancast`, which docs/deploying.md creates.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: spancast

images:
  - name: spancast
    newName: spancast # where you pushed the image of deploy/Dockerfile
    newTag: 0.1.0

resources:
  - namespace.yaml
  - nodes.yaml
  - manager.yaml
  - network-policy.yaml

configMapGenerator:
  # Under a fixed name, a change reaches the running nodes, which reload their routes.
  - name: spancast-node
    files: [node.toml]
    options:
      disableNameSuffixHash: true
  # A manager reads its file once. The hash in this name restarts it on a change.
  - name: spancast-manager
    files: [manager.toml]
