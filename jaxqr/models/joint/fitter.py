"""What `fit` asks of the joint model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from jaxqr.analysis.diagnostics.chain_notes import LONG_RUN
from jaxqr.analysis.diagnostics.convergence import diagnostics
from jaxqr.analysis.diagnostics.stopping import Pacing, Watched
from jaxqr.design import Design
from jaxqr.errors import InputError, SamplingError
from jaxqr.models.checks import check_levels_suffice
from jaxqr.models.joint.fitting.collection import collect_joint
from jaxqr.models.joint.fitting.laplace.approximation import Approximator, record_bytes
from jaxqr.models.joint.fitting.laplace.choice import doubt, is_worth_approximating, obstacle
from jaxqr.models.joint.fitting.parameters import first_stage_parameters, quantile_parameters
from jaxqr.models.joint.fitting.preparation import prepare_joint
from jaxqr.models.joint.fitting.record import FirstStage, JointPosterior
from jaxqr.models.joint.fitting.sampler import JointSampler
from jaxqr.models.joint.fitting.shaping import shaping_in_panel
from jaxqr.models.joint.inference.estimation import compile_ahead, estimate, implied_curves
from jaxqr.models.joint.inference.notes import misfit_notes
from jaxqr.models.joint.inference.predictive import Predictive
from jaxqr.models.joint.inference.view import JointAnalysis
from jaxqr.models.joint.parameters import JointModel
from jaxqr.preparation.panel import Layout, Prepared
from jaxqr.runner.blas import one_blas_thread
from jaxqr.runner.progress import progress_bar
from jaxqr.runner.results import Results
from jaxqr.runner.settings import Settings
from jaxqr.runner.threads import is_one_of_many
from jaxqr.runner.workload import FEW_ROWS
from jaxqr.support.mentions import mention

WATCHED_QUANTILES = (0.1, 0.5, 0.9)
WATCHED_RHAT = 1.03
"""A run is judged at fixed quantile levels, so that its length does not depend on which are asked for. The R-hat
leaves room for the others to stay under `HIGHEST_RHAT`."""


@dataclass(frozen=True)
class JointFitter:
    """A `jaxqr.models.fitter.Fitter`. The runner samples the first stage, and `finish` solves the second."""

    model: JointModel
    method: str = "mcmc"

    @property
    def pacing(self) -> Pacing:
        return Pacing(is_default=True, replicates=4, warmup=200, draws=500, highest_rhat=WATCHED_RHAT, tunes=True)

    def prepare(self, design: Design, layout: Layout) -> Prepared:
        if not design.constant:
            raise InputError(
                "The joint model needs an intercept, or a category in its place: without one, all quantiles are the "
                "same where the covariates are zero. Remove the 0 or -1 from the formula."
            )
        check_levels_suffice(design)
        if self.method == "laplace" and (lacking := obstacle(design)):
            raise InputError(
                f"{mention('method', 'laplace')} cannot integrate out {lacking}. Use {mention('method', 'mcmc')}."
            )
        return prepare_joint(design, layout)

    def tries_without_chain(self, design: Design) -> bool:
        return self.method == "laplace" or (self.method == "auto" and is_worth_approximating(design))

    def bytes_without_chain(self, design: Design, settings: Settings) -> int:
        return record_bytes(design, settings)

    def without_chain(
        self, prepared: Prepared, settings: Settings, stream: int, progress: bool | None = False
    ) -> JointPosterior | None:
        """The fit by the Laplace approximation. Under "auto", only where that can be trusted."""
        with progress_bar(progress) as bar, one_blas_thread():
            approximator = Approximator(prepared.design, prepared.basis, self.model, settings, stream)
            approximator.show_on(bar)
            if stream == 0 or not is_one_of_many.get():  # The first of many tables does it for all.
                compile_ahead(approximator.blank(), is_sampled=False)
            stage = _trusted(approximator) if self.method == "auto" else _regardless(approximator)
            bar.total = bar.n
        del approximator  # The second stage needs the room.
        return None if stage is None else estimate(stage)

    def pads_terms(self, design: Design, settings: Settings, *, many: bool) -> bool:
        """Spare columns change the draws, so only the table decides."""
        return len(design.y) <= FEW_ROWS

    def sampler(self, prepared: Prepared) -> JointSampler:
        shaping = shaping_in_panel(prepared)
        all_shape = len(shaping) == prepared.panel.terms
        return JointSampler(replace(self.model, shaping=None if all_shape else shaping))

    def compile_ahead(self, blank: Results, prepared: Prepared, settings: Settings) -> None:
        compile_ahead(self.collect(blank, 0, prepared, settings))

    def watch(self, results: Results, dataset: int, prepared: Prepared, settings: Settings) -> Watched:
        stage = self.collect(results, dataset, prepared, settings)
        quantiles = stage.quantiles if settings.target_ess else WATCHED_QUANTILES  # The target is the summary's.
        parameters = quantile_parameters(stage.design, stage, implied_curves(stage, quantiles))
        table = diagnostics(quantiles, parameters)
        # Without latents, none of the chain's Monte Carlo error reaches the estimates.
        return Watched(table.assign(share=float(stage.has_latents)), first_stage_parameters(stage))

    def collect(self, results: Results, dataset: int, prepared: Prepared, settings: Settings) -> FirstStage:
        return collect_joint(results, dataset, prepared, self.model, settings)

    def finish(self, collected: FirstStage) -> JointPosterior:
        """Solve the second stage. If even a long chain is too slow, find out whether the approximation would do."""
        posterior = estimate(collected)
        design = collected.design
        settings = collected.settings
        has_given_up = settings.draws >= LONG_RUN and JointAnalysis(posterior).is_slow_to_mix
        if not has_given_up or obstacle(design) or doubt(design):
            return posterior
        approximated = _trusted(Approximator(design, collected.basis, self.model, settings))
        return replace(posterior, can_approximate=approximated is not None)

    def refits(self, prepared: Prepared, seed: int) -> list[Prepared]:
        """None are needed, since the joint model has no short-panel bias to correct."""
        return []

    def correct(self, record: JointPosterior, refits: Sequence[JointPosterior]) -> JointPosterior:
        return record


def _trusted(approximator: Approximator) -> FirstStage | None:
    """The approximation's draws, if it passes its checks and the model fits the data.

    A model that misfits, as at a heap, may have several modes. Only chains that start apart can show those.
    """
    normal = approximator.search()
    if normal is None or not normal.checks.has_passed:
        return None
    stage = approximator.draw(normal)
    return None if any(misfit_notes(Predictive(stage))) else stage


def _regardless(approximator: Approximator) -> FirstStage:
    """The approximation's draws, whatever its checks say."""
    normal = approximator.search()
    if normal is None:
        raise SamplingError(
            f"The Laplace approximation overflowed. Check any offset and weights, or use {mention('method', 'mcmc')}."
        )
    return approximator.draw(normal)
