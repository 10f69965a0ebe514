"""The filter that users hold: its settings, how its parts are built, and its decisions.

Arguments are checked once, in `build`. `SafetyFilter.filter` then only passes data between parts.
"""
