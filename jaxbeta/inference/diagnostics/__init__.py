"""Summaries of draws, and whether they can be trusted."""
