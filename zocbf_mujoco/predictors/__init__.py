"""Predictors answer: from this state, under these inputs, what states follow?"""
