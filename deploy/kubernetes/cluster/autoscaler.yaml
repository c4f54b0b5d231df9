apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: dtc
spec:
  cluster: dtc
  minimum: 1  # dtc waits for a worker before it sends any task, so with 0 none would ever be asked for
  maximum: 20
