# Example alerts on the workers themselves. Fit the thresholds to your streams.
groups:
  - name: regimewatch
    rules:
      - alert: RegimewatchNoWorker
        expr: absent(regimewatch_shards) or sum(regimewatch_shards) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No worker holds a shard, so nothing is being watched.

      - alert: RegimewatchStreamStopped
        expr: max by (stream) (regimewatch_stream_stopped) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.stream }} has stopped. `regimewatch status` says why."

      - alert: RegimewatchStageStalled
        # A stalled worker soon exits, so the alert outlasts its metric.
        expr: max by (instance, stage) (max_over_time(regimewatch_stage_stalled[10m])) == 1
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.stage }} stage on {{ $labels.instance }} makes no progress. `regimewatch status` says why."

      - alert: RegimewatchStageRestarting
        expr: sum by (stage) (increase(regimewatch_stage_restarts_total[30m])) >= 3
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.stage }} stage keeps being restarted. The worker's log says why."

      - alert: RegimewatchServiceLostData
        expr: >-
          increase(regimewatch_faults_total[1h]) > 0
          or (regimewatch_faults_total unless regimewatch_faults_total offset 1h)
        labels: { severity: warning }
        annotations:
          summary: "Kafka or Postgres has lost data of {{ $labels.stream }} ({{ $labels.kind }}). See `regimewatch status`."

      - alert: RegimewatchOutage
        expr: sum by (stage) (increase(regimewatch_outages_total[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.stage }} stage keeps failing on Kafka or Postgres. /readyz gives the cause."

      - alert: RegimewatchNotPublishing
        expr: max by (stream) (regimewatch_outbox_messages) > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "Messages of {{ $labels.stream }} are stored, but are waiting to reach Kafka."

      - alert: RegimewatchFallingBehind
        expr: >-
          max by (stream) (regimewatch_lag_records)
          > 1000 + 120 * sum by (stream) (rate(regimewatch_records_total[10m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.stream }} has over two minutes of work waiting. Add workers if this lasts."

      - alert: RegimewatchRejectingRecords
        expr: >-
          sum by (stream, cause) (rate(regimewatch_rejected_total[10m]))
          > on (stream) group_left () 0.01 * sum by (stream) (rate(regimewatch_records_total[10m]))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Over 1% of {{ $labels.stream }} is rejected as {{ $labels.cause }}. See the dead letters."

      - alert: RegimewatchLostToRetention
        # A counter's first sample is no increase, so a new series counts too.
        expr: >-
          increase(regimewatch_rejected_total{cause="expired"}[1h]) > 0
          or (regimewatch_rejected_total{cause="expired"} unless regimewatch_rejected_total offset 1h)
        labels: { severity: warning }
        annotations:
          summary: "Kafka deleted records of {{ $labels.stream }} before they were read."

      - alert: RegimewatchSlowCommits
        expr: histogram_quantile(0.9, sum by (stream, le) (rate(regimewatch_commit_seconds_bucket[10m]))) > 2.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Commits of {{ $labels.stream }} are slow. Postgres may be the limit."
