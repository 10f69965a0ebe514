"""Figures. Only the command line and the reports import this package."""
