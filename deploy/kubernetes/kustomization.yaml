# The server: kubectl apply -k deploy/kubernetes
# sidecar.yaml is a pattern for your own application, and is not applied with it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: mcptt
resources: [server.yaml]
images:
  - {name: bmsc, newName: registry.example.org/bmsc, newTag: 0.1.0}
configMapGenerator:
  - name: bmsc
    files: [bmsc.yaml]
    # A new name would restart the server, and end its calls, at every change.
    options: {disableNameSuffixHash: true}
