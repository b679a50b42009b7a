"""What a worker counts, for Prometheus. Totals are counted when they are committed."""

from prometheus_client import Counter, Gauge, Histogram

RECORDS = Counter("regimewatch_records", "Source records read", ["stream"])
REJECTED = Counter("regimewatch_rejected", "Records not used, or used only in part", ["stream", "cause"])
SCORES = Counter("regimewatch_scores", "Windows scored, once for each detector", ["stream"])
MESSAGES = Counter("regimewatch_messages", "Messages put in the outbox", ["stream", "topic"])
OUTAGES = Counter("regimewatch_outages", "Steps that failed on Kafka or Postgres, and were tried again", ["stage"])
RESTARTS = Counter("regimewatch_stage_restarts", "Restarts of a stage that made no progress", ["stage"])
FAULTS = Counter("regimewatch_faults", "Losses in Kafka or Postgres that were noticed", ["stream", "kind"])
DELIVERIES = Counter("regimewatch_deliveries", "Requests to receivers of alerts", ["receiver", "outcome"])
COMMIT_SECONDS = Histogram("regimewatch_commit_seconds", "Time to commit one shard", ["stream"])

LAG = Gauge("regimewatch_lag_records", "Source offsets not yet stored; from the stream's publisher", ["stream"])
OUTBOX = Gauge("regimewatch_outbox_messages", "Messages not yet published; from the stream's publisher", ["stream"])
STOPPED = Gauge("regimewatch_stream_stopped", "1 if the stream has stopped on state that it cannot use", ["stream"])
STALLED = Gauge("regimewatch_stage_stalled", "1 if a restart has not brought progress", ["stage"])
WITHOUT_PROGRESS = Gauge("regimewatch_stage_seconds_without_progress", "With work to do, or failing", ["stage"])
SHARDS = Gauge("regimewatch_shards", "Shards that this worker has loaded")
MODELS = Gauge("regimewatch_models", "Keys whose models are in memory")
WAITING_ROWS = Gauge("regimewatch_waiting_rows", "Rows in windows that are still open")
