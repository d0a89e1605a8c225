apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: bmsc
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: bmsc}
