"""From records and files to batches of columns."""
