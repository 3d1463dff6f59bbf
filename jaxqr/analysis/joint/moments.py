"""Run `jaxqr.joint.moments` on a fit's draws, and bring its results back to NumPy and to the design's rows."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxqr.analysis.inference.clusters import FEWEST_CLUSTERS
from jaxqr.design import Grouping
from jaxqr.joint.moments import Draw, Estimate, moments
from jaxqr.panel import Factor, Panel
from jaxqr.panel.tiling import padded_size
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.preparation.panel import Layout, prepare_joint, with_excess_zeros
from jaxqr.runner.compiling import call

ByTerm = Float[np.ndarray, "rows terms"]


class FittedMoments:
    """In the standardised basis. `jaxqr.joint.moments` and `jaxqr.joint.equations` say what each array holds."""

    def __init__(self, posterior: JointPosterior, near_zero: list[bool], most_draws: int | None = None) -> None:
        self.posterior, design = posterior, posterior.design
        prepared = with_excess_zeros(
            prepare_joint(design, Layout(padded=True), posterior.basis), posterior.excess_zeros
        )
        panel, rows, places = prepared.panel, len(design.counts), prepared.effect_places
        partitions, signs = partitions_of(panel, design.groupings)
        # Many rows average out the Monte Carlo error as well as many draws do.
        self.draws = Draw(*posterior.kept(most_draws or int(np.clip(4e6 / panel.counts.size, 100, 500))))
        at: Any = posterior.mean_curves, posterior.mean_roots, posterior.spread, np.array(near_zero, bool)
        owners = [panel.factors[at] for at in panel.joint_owners]
        padded = self.draws._replace(effects=tuple(map(_padded, self.draws.effects, places, owners)))
        found = call(moments, posterior.model, panel, Estimate(*at), padded, partitions, tiny=panel.counts.size < 100)

        def unpadded(by_factor: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
            return tuple(each.take(place, axis=-1) for each, place in zip(by_factor, places, strict=False))

        self.scores: Float[np.ndarray, "2 quantiles rows"] = _untiled(found.means.scores, panel, rows)
        self.slopes: Float[np.ndarray, "2 3 quantiles rows"] = _untiled(found.means.slopes, panel, rows)
        self.leverage: Float[np.ndarray, " rows"] = _untiled(found.leverage, panel, rows)
        self.root_scores: tuple[Float[np.ndarray, "entries levels"], ...] = unpadded(found.means.root_scores)
        self.covariance: Any = sum(sign * each for sign, each in zip(signs, found.covariances, strict=True))
        """Cov(psi, d log p). Without random effects it is the number zero."""
        self.smoothing: Float[np.ndarray, "smoothed grid*(terms+1)"] = found.smoothing

        equations = found.equations
        self.absorbed: tuple[Float[np.ndarray, "terms effects levels"], ...] = unpadded(equations.absorption.absorbed)
        self.regressors: tuple[Float[np.ndarray, "terms effects levels"], ...] = unpadded(equations.regressors)
        self.location_prior: Float[np.ndarray, " terms"] = equations.location_prior
        self.shape_prior: Float[np.ndarray, "quantiles terms+1"] = equations.shape_prior
        self.fixed: ByTerm = design.fixed @ posterior.basis.fixed
        self.net: ByTerm = self.fixed - sum(self.absorbed_by(design.groupings, slice(None)))
        """X - SK."""

    def absorbed_by(self, groupings: tuple[Grouping, ...], block: np.ndarray | slice) -> list[ByTerm]:
        """SK for a block of rows, by factor. A level that the fit never saw absorbs nothing."""
        parts = []
        for grouping, transform, absorbed in zip(groupings, self.posterior.basis.random, self.absorbed, strict=True):
            codes = grouping.codes[block]
            columns = grouping.columns[block] @ transform * (codes >= 0)[:, None]
            parts.append(np.einsum("ne,ken->nk", columns, absorbed[..., codes]))
        return parts


def partitions_of(panel: Panel, groupings: tuple[Grouping, ...]) -> tuple[tuple[Factor, ...], list[int]]:
    """Clusters within which the effects' draws depend on each other, and the sign with which each partition counts.

    Each hierarchy gives its widest factor that has enough levels; a factor of few levels is so well known that it adds
    next to nothing. The cells of crossed factors then come in by inclusion and exclusion, as in multiway clustering,
    so that two rows count once however many clusters they share.
    """
    chosen: list[int] = []
    for number, hierarchy in enumerate(panel.nests):
        enough = [each for each in hierarchy if panel.factors[each].occupied >= FEWEST_CLUSTERS]
        chosen += enough[-1:] or list(hierarchy[: number == 0])
    partitions, signs = [replace(panel.factors[each], parents=()) for each in chosen], [1] * len(chosen)
    for size in range(2, len(chosen) + 1):
        for crossed in combinations(chosen, size):
            cells, codes = np.unique([groupings[each].codes for each in crossed], axis=1, return_inverse=True)
            row_codes: Any = codes.astype(np.int32)[panel.rows]
            levels = padded_size(cells.shape[1])
            partitions.append(replace(partitions[0], bundle_codes=None, row_codes=row_codes, levels=levels))
            signs.append(-((-1) ** size))
    return tuple(partitions), signs


def _padded(effects: np.ndarray, places: np.ndarray, factor: Factor) -> np.ndarray:
    """From the design's levels to the panel's."""
    result = np.zeros((*effects.shape[:-1], factor.levels), effects.dtype)
    result[..., places] = effects
    return result


def _untiled(values: Float[np.ndarray, "*leading depth tiles"], panel: Panel, rows: int) -> np.ndarray:
    """As (*leading, rows), in the design's order."""
    flat, filled = np.reshape(values, (*values.shape[:-2], -1)), np.ravel(panel.weights) > 0
    result = np.zeros((*flat.shape[:-1], rows))
    result[..., np.ravel(panel.rows)[filled]] = flat[..., filled]
    return result
