# `kubectl apply -k k8s` installs the base. It has a folder of its own, since an overlay may not lie inside its base.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base
