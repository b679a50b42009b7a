"""Looks at a sample of data, and proposes a configuration for it."""
