# A balancer on each node that is labelled quiclb-xdp=balancer.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: controller
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: quiclb-xdp, app.kubernetes.io/component: controller }
  # The new pod takes over beside the old one, so an upgrade moves no address to another node.
  updateStrategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  minReadySeconds: 15
  template:
    metadata:
      labels: { app.kubernetes.io/name: quiclb-xdp, app.kubernetes.io/component: controller }
    spec:
      serviceAccountName: controller
      priorityClassName: system-node-critical
      nodeSelector:
        quiclb-xdp: balancer
      tolerations:
        - { key: quiclb-xdp, operator: Exists }
      hostNetwork: true
      containers:
        - name: controller
          image: quiclb-xdp
          # For BGP in place of ARP, add: --announce=100
          args: [controller, $(INTERFACES), --pool=$(POOL), --metrics=127.0.0.1:9464]
          envFrom:
            - configMapRef: { name: controller }
          securityContext:
            capabilities:
              drop: [ALL]
              add: [NET_ADMIN, SYS_ADMIN, NET_RAW, IPC_LOCK]
            readOnlyRootFilesystem: true
          # Not /health, which fails when any one Service has no pod.
          livenessProbe:
            httpGet: { host: 127.0.0.1, port: 9464, path: / }
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: { cpu: 250m, memory: 512Mi }
          volumeMounts:
            - { name: lock, mountPath: /run/quiclb-xdp }
            - { name: tun, mountPath: /dev/net/tun }
      volumes:
        - name: lock
          hostPath: { path: /run/quiclb-xdp, type: DirectoryOrCreate }
        - name: tun
          hostPath: { path: /dev/net/tun, type: CharDevice }
