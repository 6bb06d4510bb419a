# kubectl apply -k packaging/kubernetes. docs/tasks/kubernetes.md is the guide.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: quiclb-xdp

resources:
  - namespace.yaml
  - rbac.yaml
  - controller.yaml
  # Only for Services with "forward": "join". Without it, nothing runs on the other nodes.
  - join.yaml

images:
  - name: quiclb-xdp
    # Where you have pushed the image of packaging/container/build.sh.
    newName: quiclb-xdp
    newTag: 0.3.0

configMapGenerator:
  - name: controller
    literals:
      # Lists, with commas.
      - INTERFACES=eth0
      - POOL=192.0.2.64/26,2001:db8::100/120
