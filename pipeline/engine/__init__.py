"""Runs each key's detectors and alert policy on its windows."""
