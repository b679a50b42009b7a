"""Learning from training sets and from verdicts."""
