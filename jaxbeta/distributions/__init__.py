"""Predictive distributions: what forecasts, scores and residuals are taken from."""
