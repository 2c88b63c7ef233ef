"""Survival curves and times from a linear predictor and the law of the residuals."""
