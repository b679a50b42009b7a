"""A record's bytes to events, and events to columns."""
