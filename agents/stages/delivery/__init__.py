"""Sends alerts on to where people work."""
