"""Finds the allowances that a filter needs, from samples, episodes or a robot's logs.

Each result is an estimate from data, and says what it covers. None is a proof.
"""
