"""From a state's effects, which are held level by level, to what they do to each row."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from jaxqr.linalg.xla import compute_once
from jaxqr.panel import Factor, Panel
from jaxqr.panel.axes import ByRow, Effects


def carriers(panel: Panel) -> tuple[Factor, ...]:
    """The factor of each entry of a state's effects: the panel's, and then the subjects again, for their spreads."""
    if not panel.factors:
        return ()
    subjects = panel.factors[panel.nests[0][0]]
    ones = jnp.ones_like(panel.offset)[None]
    return *panel.factors, replace(subjects, columns=ones, parents=(), blocks=(1,), intercept_only=True)


class RowEffects(NamedTuple):
    """How far each row's quantiles are shifted, and how widely they are spread."""

    shift: ByRow
    """a = s'alpha, summed over the factors."""
    scale: ByRow
    """exp(b)."""

    @classmethod
    def of(cls, panel: Panel, effects: tuple[Effects, ...]) -> "RowEffects":
        zeros = jnp.zeros(panel.offset.shape, jnp.float32)
        if not effects:
            return cls(zeros, zeros + 1)
        *alphas, log_scales = (each.astype(jnp.float32) for each in effects)
        shift = sum((factor.predict(each) for factor, each in zip(panel.factors, alphas, strict=True)), zeros)
        return cls(shift.astype(jnp.float32), carriers(panel)[-1].predict(compute_once(jnp.exp(log_scales))))
