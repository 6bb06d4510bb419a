apiVersion: v1
kind: ServiceAccount
metadata:
  name: controller
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: join
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quiclb-xdp-read
rules:
  - { apiGroups: [''], resources: [services], verbs: [list, watch] }
  - { apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch] }
  # In each namespace, the Secret of this name and no other.
  - { apiGroups: [''], resources: [secrets], resourceNames: [quiclb-xdp], verbs: [list, watch] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: quiclb-xdp-read
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: quiclb-xdp-read }
subjects:
  - { kind: ServiceAccount, name: controller }
  - { kind: ServiceAccount, name: join }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: quiclb-xdp-report
rules:
  - { apiGroups: [''], resources: [services], verbs: [get] }
  - { apiGroups: [''], resources: [services/status], verbs: [patch] }
  - { apiGroups: [''], resources: [events], verbs: [create] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: quiclb-xdp-report
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: quiclb-xdp-report }
subjects:
  - { kind: ServiceAccount, name: controller }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: leases
rules:
  # One Lease for each address, which says whose it is.
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, delete] }
  # The one that chooses the leader.
  - { apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [quiclb-xdp], verbs: [update] }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: leases
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: leases }
subjects:
  - { kind: ServiceAccount, name: controller }
