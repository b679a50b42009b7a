"""The steps of a worker. Each runs as one Faust agent."""
