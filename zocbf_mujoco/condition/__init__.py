"""Turns predicted states into one slack per constraint. A slack >= 0 is met.

The inequality exists once, in `inequality.Condition`. An `Evaluator` applies it at one state, and
gives -inf for whatever failed or is NaN, so that no failure can pass for safe.
"""
