# For `promtool test rules`.
rule_files: [../../deploy/prometheus-rules.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'regimewatch_shards{instance="a"}', values: 8x30 }
      - { series: 'regimewatch_stage_stalled{instance="a", stage="detect"}', values: 0x9 1 1 stale }
      - { series: 'regimewatch_stage_restarts_total{instance="a", stage="detect"}', values: 0x9 1 2 3 4x10 }
      - { series: 'regimewatch_faults_total{instance="a", stream="shop", kind="lost_tail"}', values: _x10 1x10 }
    alert_rule_test:
      - { eval_time: 9m, alertname: RegimewatchStageStalled, exp_alerts: [] }
      - { eval_time: 9m, alertname: RegimewatchStageRestarting, exp_alerts: [] }
      - { eval_time: 9m, alertname: RegimewatchServiceLostData, exp_alerts: [] }
      - eval_time: 15m # the worker has exited by now
        alertname: RegimewatchStageStalled
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, stage: detect }
            exp_annotations: { summary: "The detect stage on a makes no progress. `regimewatch status` says why." }
      - eval_time: 15m
        alertname: RegimewatchStageRestarting
        exp_alerts:
          - exp_labels: { severity: warning, stage: detect }
            exp_annotations: { summary: "The detect stage keeps being restarted. The worker's log says why." }
      - eval_time: 15m
        alertname: RegimewatchServiceLostData
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, stream: shop, kind: lost_tail }
            exp_annotations: { summary: "Kafka or Postgres has lost data of shop (lost_tail). See `regimewatch status`." }
