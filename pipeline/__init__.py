"""The computation, free of Kafka and Postgres."""
