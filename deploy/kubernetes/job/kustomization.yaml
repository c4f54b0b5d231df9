apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dtc
resources:
  - ../base
  - dask-job.yaml
configMapGenerator:
  - name: dtc-job
    files: [job.yaml]
    options:
      disableNameSuffixHash: true  # Kustomize would not rename it inside a DaskJob
images:
  - name: dtc
    newName: registry.example/dtc
    newTag: "1"
