apiVersion: apps/v1
kind: Deployment
metadata:
  name: regimewatch
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: regimewatch }
  template:
    metadata:
      labels: { app.kubernetes.io/name: regimewatch }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9464", prometheus.io/path: /metrics }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add variables named REGIMEWATCH_*
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: worker
          image: regimewatch
          args: [run, --listen, "0.0.0.0:9464", --json-logs]
          ports:
            - { name: metrics, containerPort: 9464 }
          startupProbe: # it listens once the database is migrated
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 4Gi } # well above model_memory_mb
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/regimewatch, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/regimewatch, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: config
          configMap: { name: regimewatch }
        - name: secrets
          secret: { secretName: regimewatch, defaultMode: 0440 }
        - name: scratch
          emptyDir: {}
