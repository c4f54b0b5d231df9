apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: dtc
spec:
  cluster: dtc
  minimum: 1  # 0 works too, but each new worker takes a minute or two to compile its kernels
  maximum: 20
