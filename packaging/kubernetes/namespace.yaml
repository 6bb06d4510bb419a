apiVersion: v1
kind: Namespace
metadata:
  name: quiclb-xdp
  labels:
    pod-security.kubernetes.io/enforce: privileged
