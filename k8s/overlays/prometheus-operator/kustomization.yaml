# The base, scraped by the Prometheus operator.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: spancast

resources:
  - ../../base # or ../etcd
  - monitors.yaml
