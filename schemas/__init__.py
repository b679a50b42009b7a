"""What crosses a boundary: configuration, messages, tables and migrations."""
