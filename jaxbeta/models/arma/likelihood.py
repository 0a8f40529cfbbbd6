"""One series' maximum-likelihood fit, and what must be said of it."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxbeta.errors import InputError
from jaxbeta.models.arma import modes, roots
from jaxbeta.models.arma.series import Series

_SINGULAR, _HIGHER = 1e-10, 0.01


def _is_singular(information: Float[np.ndarray, "size size"]) -> bool:
    scales = np.sqrt(np.diag(information))
    return bool(np.linalg.eigvalsh(information / np.outer(scales, scales))[0] < _SINGULAR)


def maximum_likelihood(series: Series) -> tuple[pd.DataFrame, list[str]]:
    """The estimates, with standard errors from the expected information, and a sentence for each caution."""
    free = series.prior_sd > 0
    series.parts(free).slopes[:] &= series.regressors[series.known].any(axis=0)  # Such as another series' Step.
    tops = modes.from_several_starts(series._replace(prior_sd=np.where(free, np.inf, 0)), steps=500, tolerance=1e-6)
    top = tops.best(series)
    if not top.converged or series.counted.sum() < free.sum() or _is_singular(top.information):
        raise InputError(
            f"The likelihood of {series.name!r} has no clear maximum. Its terms may be collinear or too many, or it "
            "may keep rising where the moving average is not invertible. Drop some terms or lags, or use fit."
        )
    labels = [f"{name}[{series.name}, {term}]" for name, terms in series.places().items() for term in terms]
    table = pd.DataFrame(
        {"estimate": top.parameters, "std_error": np.sqrt(np.diag(top.covariance()))},
        pd.Index([*labels, f"precision[{series.name}]"], name="parameter"),
    )
    table.iloc[-1] = np.exp(top.parameters[-1]) * np.array([1, table["std_error"].iloc[-1]])

    parts, subject = series.parts(top.parameters), f"The maximum-likelihood estimate for {series.name!r}"
    holds = {
        "stationary": bool(roots.roots_beyond(series.ar, parts.ar)),
        "invertible": bool(roots.roots_beyond(series.ma, -parts.ma)),
    }
    cautions = [f"{subject} is not {word}, {roots.MEANINGS[word]}." for word in holds if not holds[word]]
    if (highest := tops.height.max()) > top.height + _HIGHER:
        cautions.append(
            f"{subject} is a local maximum, at {top.height:.2f}. From another start the log likelihood reached "
            f"{highest:.2f}, but no invertible maximum. Fewer lags may do."
        )
    return table[free].assign(log_likelihood=float(top.log_likelihood), **holds), cautions
