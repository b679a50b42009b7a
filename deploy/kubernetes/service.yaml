# Headless, so that Prometheus finds each worker.
apiVersion: v1
kind: Service
metadata:
  name: regimewatch
  labels: { app.kubernetes.io/name: regimewatch }
spec:
  clusterIP: None
  publishNotReadyAddresses: true # metrics matter most during an outage
  selector: { app.kubernetes.io/name: regimewatch }
  ports:
    - { name: metrics, port: 9464, targetPort: metrics }
