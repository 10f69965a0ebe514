"""Selectors decide which inputs to try. They see inputs and slacks, and nothing of the plant."""
