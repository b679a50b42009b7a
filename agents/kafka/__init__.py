"""Clients, topics, and what goes through them."""
