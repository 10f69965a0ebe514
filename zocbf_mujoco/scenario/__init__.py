"""Scenario files: their schema, their loader, and the plant and filter that they describe.

A scenario is checked whole before anything runs, and an error names the key at fault.
"""
