apiVersion: v1
kind: Namespace
metadata:
  name: dtc
  labels:
    pod-security.kubernetes.io/enforce: restricted
