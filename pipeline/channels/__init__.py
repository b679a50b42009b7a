"""Turns each kind of sensor channel into a plain level, one value for each slot, before any detector sees it."""
