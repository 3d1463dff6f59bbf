"""Bayesian quantile regression for longitudinal counts and measurements."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from jaxqr.support import forks as forks  # Loaded now, to see a fork that precedes any other use of jaxqr.
from jaxqr.support import host
from jaxqr.version import __version__

if TYPE_CHECKING:
    from jaxqr import core, datasets
    from jaxqr import plots as plots
    from jaxqr import simulate as simulate
    from jaxqr.api.fitting import fit, load
    from jaxqr.api.many import fit_many
    from jaxqr.api.one_quantile import QuantileFit
    from jaxqr.api.pooling import pool
    from jaxqr.api.result import Fit
    from jaxqr.api.validation import cross_validate
    from jaxqr.classical import poisson_mixed
    from jaxqr.errors import InputError, JaxqrWarning, SamplingError
    from jaxqr.mcmc.priors import LassoPrior, NormalPrior, PaperPrior
    from jaxqr.table import read_table

__all__ = [
    "Fit",
    "InputError",
    "JaxqrWarning",
    "LassoPrior",
    "NormalPrior",
    "PaperPrior",
    "QuantileFit",
    "SamplingError",
    "__version__",
    "core",
    "cross_validate",
    "datasets",
    "fit",
    "fit_many",
    "load",
    "poisson_mixed",
    "pool",
    "read_table",
]

_NAMES_BY_MODULE = {
    "api.fitting": ("fit", "load"),
    "api.many": ("fit_many",),
    "api.one_quantile": ("QuantileFit",),
    "api.pooling": ("pool",),
    "api.result": ("Fit",),
    "api.validation": ("cross_validate",),
    "classical": ("poisson_mixed",),
    "errors": ("InputError", "JaxqrWarning", "SamplingError"),
    "mcmc.priors": ("LassoPrior", "NormalPrior", "PaperPrior"),
    "table": ("read_table",),
}


def __getattr__(name: str) -> object:
    """Load a public name or a submodule on its first use, since JAX, pandas and matplotlib are slow to import."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            value = getattr(import_module(f"jaxqr.{module}"), name)
            globals()[name] = value
            return value
    if name.isidentifier() and not name.startswith("_") and find_spec(f"jaxqr.{name}"):
        return import_module(f"jaxqr.{name}")
    raise AttributeError(f"module 'jaxqr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "plots", "simulate"})


if host.IS_IN_R:
    import_module("jaxqr.r").serve_r()
