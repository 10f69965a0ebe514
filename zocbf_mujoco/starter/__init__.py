"""Writes a first scenario for a robot that it has never seen.

It reads the robot's kind from the model, picks a start, barriers and a backup to suit, and tries
them. It says what it guessed, and never weakens a barrier or the controller to get a safe run.
"""
