"""Batches of episodes, on this machine or a cluster, with their statistics and report.

A batch's result depends on its scenario and seeds alone. Its folder can be resumed at any point.
"""
