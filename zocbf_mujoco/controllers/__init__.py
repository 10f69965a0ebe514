"""The way from a command to the actuators: the set of inputs, and their map to `ctrl`.

Everything here is a function of a batch, with one row per rollout, and no row bears on another.
"""
