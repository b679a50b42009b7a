"""Training sets and model files."""
