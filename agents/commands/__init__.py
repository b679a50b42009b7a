"""What the commands do with Kafka and Postgres."""
