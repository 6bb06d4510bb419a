# Joins each node's own pods to their Services with "forward": "join". The pods need no change.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: join
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: quiclb-xdp, app.kubernetes.io/component: join }
  template:
    metadata:
      labels: { app.kubernetes.io/name: quiclb-xdp, app.kubernetes.io/component: join }
    spec:
      serviceAccountName: join
      priorityClassName: system-node-critical
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: join
          image: quiclb-xdp
          args: [join, --pods]
          securityContext:
            capabilities:
              drop: [ALL]
              add: [NET_ADMIN, SYS_ADMIN]
            readOnlyRootFilesystem: true
          # No limit: the kernel charges each joined pod's tables to this container.
          resources:
            requests: { cpu: 50m, memory: 192Mi }
          volumeMounts:
            - { name: lock, mountPath: /run/quiclb-xdp }
            - { name: namespaces, mountPath: /run/netns, readOnly: true, mountPropagation: HostToContainer }
      volumes:
        - name: lock
          hostPath: { path: /run/quiclb-xdp, type: DirectoryOrCreate }
        # Those of containerd and CRI-O. With cri-dockerd: /run/docker/netns
        - name: namespaces
          hostPath: { path: /run/netns, type: DirectoryOrCreate }
