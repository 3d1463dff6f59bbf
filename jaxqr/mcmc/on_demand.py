"""NumPyro, imported when first used. A process that finds its programs in the cache never needs it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import jax

__all__ = ["dist", "integrators", "numpyro"]


class _Module:
    """A stand-in for a module, which imports it when one of its attributes is asked for."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        # The first use is inside a trace, of which NumPyro's own constants must not become part.
        with jax.ensure_compile_time_eval():
            # ArviZ 1.x leaves NumPyro as a lazy module, and importing a submodule of that first breaks its `factor`.
            from numpyro import factor  # noqa: F401

            return getattr(import_module(self._name), attribute)


if TYPE_CHECKING:
    import numpyro
    import numpyro.distributions as dist
    import numpyro.infer.hmc_util as integrators
else:
    numpyro = _Module("numpyro")
    dist = _Module("numpyro.distributions")
    integrators = _Module("numpyro.infer.hmc_util")
