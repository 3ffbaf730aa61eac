# Needs the Dask operator, the image in a registry that the nodes can reach, a ReadWriteMany claim
# named daskrecon-data that clients mount at /data too, and:
#   daskrecon certificates -o tls && kubectl create secret generic daskrecon-tls --from-file=tls
# The operator retires workers through the dashboard, which stays on loopback here. So it can raise
# `replicas`, but neither lower it nor autoscale.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskrecon
spec:
  scheduler:
    spec:
      securityContext: &user {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      containers:
        - name: scheduler
          image: &image daskrecon:latest
          args: [serve, --host, 0.0.0.0, --workers, "0"]
          ports: [{name: tcp-comm, containerPort: 8786, protocol: TCP}]
          volumeMounts: &mounts
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data}
      volumes: &volumes
        - {name: tls, secret: {secretName: daskrecon-tls, defaultMode: 288}} # 0440
        - {name: data, persistentVolumeClaim: {claimName: daskrecon-data}}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: daskrecon, dask.org/component: scheduler}
      ports: [{name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}]
  worker:
    replicas: 4
    spec:
      securityContext: *user
      containers:
        - name: worker
          image: *image
          args: [serve, --join, "tls://daskrecon-scheduler:8786", --workers, "1", --memory-limit, 4GB]
          resources: {limits: {cpu: "1", memory: 5Gi}}
          volumeMounts: *mounts
      volumes: *volumes
