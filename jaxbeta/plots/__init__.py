"""Matplotlib figures of tables and fits. None of them goes through pyplot or changes a setting."""

from jaxbeta.plots.gallery import plot

__all__ = ["plot"]
