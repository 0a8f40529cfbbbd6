"""Bayesian inference for time series of rates and proportions.

The public names are listed in `__init__.pyi` and load on first use, so `jaxbeta --help` need not import JAX.
"""

import lazy_loader

from jaxbeta import identity as _identity  # noqa: F401  (hashes the source before any of it can load or change)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
