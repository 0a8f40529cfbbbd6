"""The models. Importing a module here makes its kind known to configs and saved fits."""

from jaxbeta.models import arma as arma
from jaxbeta.models import autoregression as autoregression
from jaxbeta.models import dirichlet as dirichlet
from jaxbeta.models import dynamic_beta as dynamic_beta
from jaxbeta.models import extended_dglm as extended_dglm
from jaxbeta.models import hierarchical as hierarchical
from jaxbeta.models import regression as regression
