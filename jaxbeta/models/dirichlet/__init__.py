"""The dynamic Dirichlet model, for shares that sum to one."""

from jaxbeta.models.dirichlet.model import DynamicDirichlet as DynamicDirichlet
