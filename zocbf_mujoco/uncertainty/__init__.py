"""What the filter assumes of the gap between model and plant.

Nothing here simulates. It describes the allowance that predictors and the condition then apply.
"""
