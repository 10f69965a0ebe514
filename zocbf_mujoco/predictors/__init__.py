"""A predictor answers: from this state, under these inputs, what states follow?

Each one offers `base.Predictor`, and returns its rows in the order of `base.schedule`. A rollout
that diverges is marked as failed and never raises. Fast paths stay behind that interface.
"""
