"""Backup plans: an input is admissible only if a known policy can follow it safely to rest."""
