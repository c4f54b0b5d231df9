# Whoever reaches a scheduler can run any code on its workers, with their credentials.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dtc
spec:
  podSelector: &own
    matchExpressions:
      - key: dask.org/cluster-name
        operator: In
        values: [dtc, dtc-job]
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: *own
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {protocol: TCP, port: 8786}
        - {protocol: TCP, port: 8787}
    - from:
        - podSelector:
            matchLabels:
              dtc-client: "true"
      ports:
        - {protocol: TCP, port: 8786}
  egress:
    - to:
        - podSelector: *own
    - to:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kube-system
      ports:
        - {protocol: UDP, port: 53}
        - {protocol: TCP, port: 53}
    # Object stores and archives, but not the private network or the node's metadata.
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
      ports:
        - {protocol: TCP, port: 443}
