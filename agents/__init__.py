"""The Faust app, its agents, and the store."""
