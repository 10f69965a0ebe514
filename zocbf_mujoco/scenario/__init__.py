"""Scenario files: what they may say, and the world that they describe."""
