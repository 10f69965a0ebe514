"""A selector decides which inputs to try. It knows nothing of MuJoCo.

It gets a `search.Search`, submits batches of inputs to it, and reads their slacks. The search, not
the selector, keeps the best, so an input counts only if that very input was evaluated.
"""
