"""Backup plans: an input is admissible only if a known policy can follow it safely to rest.

`rollout.PlanRollout` is the one way to check a plan. The `Supervisor` decides which plans to check,
and keeps the one behind the last output as the next period's fallback.
"""
