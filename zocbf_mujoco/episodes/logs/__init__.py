"""Logs of a real robot: CSV files, a run's `trace.csv`, and ROS 2 bags.

A format's reader checks the whole file and stores each quantity as a series on disk, so memory
does not grow with the log. `reader.open_log` then gives the state and the input on the filter's
period. What is ambiguous is refused, or else named in a warning.
"""
