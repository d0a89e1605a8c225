# The Secret holds what etcd wants of a client:
#   kubectl -n mcptt create secret generic etcd-client --from-file=ca.pem --from-file=cert.pem --from-file=key.pem
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bmsc
spec:
  podManagementPolicy: Parallel
  # A node that is back gets its share of the groups before the next one stops.
  minReadySeconds: 15
  template:
    spec:
      # Longer than cluster.drain.
      terminationGracePeriodSeconds: 60
      containers:
        - name: bmsc
          volumeMounts:
            - {name: etcd-client, mountPath: /etc/etcd-client, readOnly: true}
      volumes:
        - name: etcd-client
          secret: {secretName: etcd-client, defaultMode: 288}   # 0440
