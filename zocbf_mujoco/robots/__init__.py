"""Code for one robot: its controllers, barriers, backups and outcomes.

Scenarios reach it through `scenario.registry` alone.
"""
