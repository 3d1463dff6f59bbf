"""What `fit` asks of the paper's model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxqr.analysis.diagnostics.chain_notes import HIGHEST_RHAT
from jaxqr.analysis.diagnostics.stopping import Pacing, Watched
from jaxqr.design import Design
from jaxqr.errors import InputError
from jaxqr.mcmc.priors import PaperPrior
from jaxqr.models.checks import check_levels_suffice
from jaxqr.models.separate.fitting.collection import collect
from jaxqr.models.separate.fitting.preparation import prepare
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.fitting.sampler import SeparateSampler
from jaxqr.models.separate.inference.jackknife import corrected, refits
from jaxqr.models.separate.inference.view import SeparateAnalysis
from jaxqr.models.separate.state import Model
from jaxqr.models.separate.sweeps import SWEEPS
from jaxqr.panel.dummies import FEWEST_DUMMIES
from jaxqr.posterior.parameters import shown
from jaxqr.preparation.panel import Layout, Prepared
from jaxqr.preparation.terms import term_widths
from jaxqr.runner.results import Results
from jaxqr.runner.settings import Settings
from jaxqr.support.mentions import mention, mention_hyperparameter

LEAST_SIGMA_SHAPE = 0.25  # An inverse gamma of a smaller shape soon draws a value that overflows.
SHORT_RUN = 1.5e8
"""Rows times sweeps of all lanes. So many are sampled in about half the time that compiling takes."""
LIKELY_DRAWS = 1000
"""Of a run that chooses its own length."""
DUMMIES_COST = 10
"""Large categories make a spare column so many times as costly, since it is summed by their levels."""


@dataclass(frozen=True)
class SeparateFitter:
    """A `jaxqr.models.fitter.Fitter`."""

    model: Model
    jackknife: bool = False

    @property
    def pacing(self) -> Pacing:
        return Pacing(is_default=False, replicates=8, warmup=100, draws=150, highest_rhat=HIGHEST_RHAT, tunes=False)

    def prepare(self, design: Design, layout: Layout) -> Prepared:
        _check_proper(design, self.model)
        return prepare(design, self.model.prior, layout)

    def tries_without_chain(self, design: Design) -> bool:
        """The paper's model is always sampled."""
        return False

    def bytes_without_chain(self, design: Design, settings: Settings) -> int:
        return 0

    def without_chain(self, prepared: Prepared, settings: Settings, stream: int, progress: bool | None) -> None:
        return None

    def pads_terms(self, design: Design, settings: Settings, *, many: bool) -> bool:
        draws = max(settings.draws, min(settings.max_draws, LIKELY_DRAWS))
        sweeps = settings.replicates * len(settings.quantiles) * (settings.warmup + draws)
        has_dummies = term_widths(design, intercept_first=False)[: design.plain].max() >= FEWEST_DUMMIES
        cost = DUMMIES_COST if has_dummies else 1
        return not many and cost * sweeps * len(design.y) <= SHORT_RUN

    def sampler(self, prepared: Prepared) -> SeparateSampler:
        """Collapsing changes how the posterior is sampled and not what it is, so the record does not hold it."""
        return SeparateSampler(replace(self.model, collapsed=self.model.prior.covariance.is_vague))

    def compile_ahead(self, blank: Results, prepared: Prepared, settings: Settings) -> None:
        """The paper's model's tables need no compiled program."""

    def watch(self, results: Results, dataset: int, prepared: Prepared, settings: Settings) -> Watched:
        """No draw of the effects is read, so none is copied."""
        light = replace(results, effects=tuple(each[:, :, :, :0] for each in results.effects))
        analysis = SeparateAnalysis(self.collect(light, dataset, prepared, settings))
        variances = np.stack(
            [each.draws.var(axis=2).mean(axis=1) for each in shown(analysis.parameters)], axis=1
        ).ravel()
        return Watched(analysis.diagnostics.assign(share=variances / analysis.table["sd"].to_numpy() ** 2))

    def collect(self, results: Results, dataset: int, prepared: Prepared, settings: Settings) -> Posterior:
        return collect(results, dataset, prepared, self.model, settings)

    def finish(self, collected: Posterior) -> Posterior:
        return collected

    def refits(self, prepared: Prepared, seed: int) -> list[Prepared]:
        return refits(prepared, seed) if self.jackknife else []

    def correct(self, record: Posterior, refits: Sequence[Posterior]) -> Posterior:
        return corrected(record, refits) if refits else record


def _check_proper(design: Design, model: Model) -> None:
    prior = model.prior
    if SWEEPS[model.sampler].shape_per_row * design.weights.sum() + prior.sigma_shape < LEAST_SIGMA_SHAPE:
        raise InputError(
            "The posterior of sigma is improper, or next to it: the rows weigh too little. If they have survey "
            f"weights, use {mention('weight_type', 'sampling')}. Otherwise raise "
            f"{mention_hyperparameter('sigma_shape')}."
        )
    if not isinstance(prior, PaperPrior):
        check_levels_suffice(design)
        return
    for grouping in design.groupings:
        # Each random effect that is also a fixed one costs the variance a degree of freedom.
        if ((levels := len(grouping.levels)) - 1) * len(grouping.terms) / 2 + prior.variance_shape <= 0:
            raise InputError(
                f"With {levels} levels of {grouping.name!r}, this prior leaves their variance improper. Use "
                f"{mention('prior', 'normal')}, or raise {mention_hyperparameter('variance_shape')}."
            )
