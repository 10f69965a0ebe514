"""Figures of runs. Each function draws from stored arrays and returns an image; none simulates."""
