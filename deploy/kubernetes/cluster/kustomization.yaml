apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dtc
resources:
  - ../base
  - cluster.yaml
  - autoscaler.yaml
images:
  - name: dtc
    newName: registry.example/dtc
    newTag: "1"
