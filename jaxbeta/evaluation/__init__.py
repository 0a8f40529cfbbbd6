"""Judging forecasts: backtests, scores and the comparison of models."""
