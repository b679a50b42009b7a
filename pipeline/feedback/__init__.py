"""Verdicts on past alerts, and what they change."""
