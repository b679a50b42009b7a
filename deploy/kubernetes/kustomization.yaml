apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [deployment.yaml, service.yaml, disruption-budget.yaml]
images:
  - name: regimewatch
    newName: regimewatch # where you pushed it
    newTag: 0.1.0
# A generated name changes with the file, so a new configuration restarts the workers.
configMapGenerator:
  - name: regimewatch
    files: [regimewatch.toml]
