# Three nodes on an etcd that you run: kubectl apply -k deploy/kubernetes-cluster
# Label three machines with mcptt/bmsc=true. Their ports keep two pods off one machine.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: mcptt
resources: [../kubernetes, budget.yaml]
replicas:
  - {name: bmsc, count: 3}
configMapGenerator:
  - name: bmsc
    behavior: replace
    files: [bmsc.yaml]
    options: {disableNameSuffixHash: true}
patches:
  - path: node.yaml
