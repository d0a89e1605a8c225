apiVersion: v1
kind: Namespace
metadata:
  name: mcptt
  labels:
    # No stricter level allows hostNetwork.
    pod-security.kubernetes.io/enforce: privileged
---
# For the API and the metrics. UEs go straight to the node's address.
apiVersion: v1
kind: Service
metadata:
  name: bmsc
spec:
  clusterIP: None
  # A server past its capacity is not ready, and its API and metrics are then needed most.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: bmsc}
  ports:
    - {name: https, port: 8080}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bmsc
spec:
  serviceName: bmsc
  # The store has one owner. ../kubernetes-cluster has several nodes.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: bmsc}
  template:
    metadata:
      labels: {app.kubernetes.io/name: bmsc}
    spec:
      # Most pod networks drop multicast, and no Service can forward a range of media ports.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      # The node whose address is in bmsc.yaml: kubectl label node NAME mcptt/bmsc=true
      nodeSelector: {mcptt/bmsc: "true"}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: bmsc
          image: bmsc
          ports:
            - {name: https, containerPort: 8080}
            - {name: sip-quic, containerPort: 5061, protocol: UDP}
            - {name: sip-tls, containerPort: 5061}
          # The whole store is checked before the listeners open.
          startupProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
          readinessProbe:
            httpGet: {path: /readyz, port: https, scheme: HTTPS}
          # No CPU limit: throttling is heard as gaps.
          resources:
            requests: {cpu: "1", memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/bmsc, readOnly: true}
            - {name: data, mountPath: /var/lib/bmsc}
      volumes:
        - name: settings
          configMap: {name: bmsc}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
