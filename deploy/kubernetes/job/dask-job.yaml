apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dtc-job
spec:
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: &pod-security
            runAsNonRoot: true
            runAsUser: 10001
            runAsGroup: 10001
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: scheduler
              image: dtc
              command: [dask, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-address, "0.0.0.0:8787", --no-dashboard]
              envFrom:
                - configMapRef: {name: dtc-environment}
              env:
                # Through this API the operator retires idle workers. Without it, it removes the newest, busy or not.
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: '["distributed.http.scheduler.api", "distributed.http.health"]'
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {path: /health, port: http-dashboard}
                periodSeconds: 5
                timeoutSeconds: 10
              resources:
                requests: {cpu: "1", memory: 4Gi}
                limits: {cpu: "1", memory: 4Gi}
              securityContext: &container-security
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: scratch, mountPath: /tmp}
          volumes:
            - name: scratch
              emptyDir: {sizeLimit: 1Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dtc-job
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 2
        spec:
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext: *pod-security
          containers:
            - name: worker
              image: dtc
              # One process to a pod, named as the operator names it: that is how it finds the pod of a retired worker.
              command:
                - dask
                - worker
                - --name=$(DASK_WORKER_NAME)
                - --host=$(POD_IP)
                - --nworkers=1
                - --nthreads=2
                - --memory-limit=7GiB
                - --no-dashboard
                - --dashboard-address=127.0.0.1:0
              envFrom:
                - configMapRef: {name: dtc-environment}
                - secretRef: {name: dtc-storage}
              env:
                - name: POD_IP
                  valueFrom:
                    fieldRef: {fieldPath: status.podIP}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              securityContext: *container-security
              volumeMounts:
                - {name: scratch, mountPath: /tmp}
          volumes:
            - name: scratch
              emptyDir: {sizeLimit: 20Gi}
  job:
    spec:
      restartPolicy: Never  # OnFailure would repeat a job with bad input forever
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: *pod-security
      initContainers:
        # The operator starts this pod with the cluster, and dtc waits only 10 seconds for a scheduler.
        - name: wait-for-scheduler
          image: dtc
          command:
            - python
            - -c
            - import sys, distributed; distributed.Client(sys.argv[1], timeout=900).close()
            - tcp://dtc-job-scheduler:8786
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext: *container-security
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
      containers:
        - name: runner
          image: dtc
          command: [dtc, run, /etc/dtc/job.yaml, --scheduler=$(DASK_SCHEDULER_ADDRESS)]
          envFrom:
            - configMapRef: {name: dtc-environment}
            - secretRef: {name: dtc-storage}
          env:
            - {name: DTC_OUT, value: "s3://YOUR_BUCKET/front-range"}
            - {name: DTC_MIRROR, value: ""}
          resources:
            requests: {cpu: "1", memory: 8Gi}
            limits: {cpu: "2", memory: 8Gi}
          securityContext: *container-security
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: job, mountPath: /etc/dtc, readOnly: true}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 20Gi}
        - name: job
          configMap: {name: dtc-job}
