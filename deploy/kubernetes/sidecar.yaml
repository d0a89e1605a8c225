# An application with ue-agent beside it, for Kubernetes 1.29 or later. They talk over loopback.
# The Secret holds what `bmsc user add alice --agent-file ue-agent.yaml` wrote, with `audio` added:
#   kubectl -n mcptt create secret generic alice --from-file=ue-agent.yaml --from-file=ue-agent.ca.pem
apiVersion: apps/v1
kind: Deployment
metadata:
  name: alice
  namespace: mcptt
spec:
  # A user has one registration, so two pods would take it from each other.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: ptt, app.kubernetes.io/instance: alice}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ptt, app.kubernetes.io/instance: alice}
    spec:
      # Lets the agent join multicast on the node's modem, but shares its loopback API with the
      # node. Without this the agent hears no bearer, and stays on unicast.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: ue-agent
          image: registry.example.org/bmsc:0.1.0
          # A sidecar: it starts before the application, and stops after it.
          restartPolicy: Always
          command: [ue-agent, run, --config, /etc/ue-agent/ue-agent.yaml, --log-format, json]
          resources:
            requests: {cpu: 100m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/ue-agent, readOnly: true}
      containers:
        - name: application
          image: registry.example.org/your-application:1.0
      volumes:
        - name: settings
          secret: {secretName: alice, defaultMode: 288}   # 0440
