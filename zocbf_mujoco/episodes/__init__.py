"""One closed-loop run of a scenario, and the files that it leaves.

An episode is judged by its plant, which is stepped apart from the filter. Each file carries a
format version, and opens in every later release.
"""
