apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: regimewatch
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow # an outage of Kafka or Postgres makes every worker unready
  selector:
    matchLabels: { app.kubernetes.io/name: regimewatch }
