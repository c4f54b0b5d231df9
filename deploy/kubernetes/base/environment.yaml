apiVersion: v1
kind: ConfigMap
metadata:
  name: dtc-environment
data:
  # Dask's threads fill the cores. These libraries would count the whole node's cores and ignore the pod's limit.
  OMP_NUM_THREADS: "1"
  OPENBLAS_NUM_THREADS: "1"
  MKL_NUM_THREADS: "1"
  NUMBA_NUM_THREADS: "1"
  # A task is run again each time its worker is lost; Dask gives up after 3, which is too few on spot nodes.
  DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES: "10"
  AWS_DEFAULT_REGION: us-west-2
  AWS_EC2_METADATA_DISABLED: "true"
