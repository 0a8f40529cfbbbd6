"""What the regressions share in maximum likelihood: well-scaled coordinates, and standard errors."""

import numpy as np
from jaxtyping import Float

from jaxbeta.errors import InputError
from jaxbeta_kernels.newton import Maximum

_FLAT = 1e-6


def require_full_rank(rows: Float[np.ndarray, "row column"]) -> None:
    """Refuse a design with collinear columns, whatever their units."""
    if np.linalg.matrix_rank(rows / np.maximum(np.abs(rows).max(axis=0, initial=0), 1e-300)) < rows.shape[1]:
        raise InputError("The terms are collinear, or outnumber the observations, so no one fit is best. Drop some.")


def orthogonal_basis(rows: Float[np.ndarray, "row column"], count: int) -> Float[np.ndarray, "column column"]:
    """The matrix that gives the design orthogonal columns, each with a sum of squares of `count`."""
    return np.linalg.inv(np.linalg.qr(rows, mode="r")) * np.sqrt(count)


def standard_errors(top: Maximum, jacobian: Float[np.ndarray, "estimate size"], fault: str) -> np.ndarray:
    """Those of the estimates with this `jacobian` in such coordinates. With no clear maximum, `fault` is the error."""
    # A likelihood that only levels off, as that of counts with no excess scatter does, has a flat axis at its "top".
    if not top.converged or np.linalg.eigvalsh(top.information)[0] < _FLAT:
        raise InputError(fault)
    return np.sqrt(np.diag(jacobian @ np.linalg.solve(top.information, jacobian.T)))
