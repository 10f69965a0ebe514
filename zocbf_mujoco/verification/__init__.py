"""Batches of episodes, and what they say about safety."""
