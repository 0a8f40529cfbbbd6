"""The hierarchical dynamic beta model."""

from jaxbeta.models.hierarchical.model import HierarchicalBeta

__all__ = ["HierarchicalBeta"]
