"""Files to records and tables."""
