"""The view of a joint fit of format 2."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from jaxqr.analysis.diagnostics.chain_notes import convergence_notes
from jaxqr.analysis.facts import describe_run
from jaxqr.models.joint.fitting.parameters import joint_draws
from jaxqr.models.joint.inference import notes
from jaxqr.models.joint.inference.facts import model_facts
from jaxqr.models.joint.inference.format2.record import REFIT_NOTE, Refitted
from jaxqr.models.joint.inference.view import JointAnalysis


class RefittedAnalysis(JointAnalysis):
    """Reports the saved draws, estimates and subjects' effects. Whatever it does not override comes from the refit."""

    def __init__(self, posterior: Refitted) -> None:
        super().__init__(posterior)
        self.reported = posterior.saved

    @property
    def facts(self) -> dict[str, str]:
        saved = self.reported
        with_saved_sds = replace(self.posterior, roots=saved.roots)
        run = describe_run(saved.settings, draws=saved.curves.shape[1])
        return model_facts(with_saved_sds) | {"Sampler": f"stochastic EM, {run}"}

    @cached_property
    def sampling_notes(self) -> list[str]:
        of_saved = convergence_notes(self.design, self.reported.settings, self.parameters, self.diagnostics)
        of_refit = self._refit().sampling_notes
        return [*of_saved, *(f"In the refit, from which the standard errors come: {each}" for each in of_refit)]

    @cached_property
    def notes(self) -> list[str]:
        return notes.notes(self._intervals("robust"), self._predictive, [*self.sampling_notes, REFIT_NOTE])

    def to_arviz(self, quantile: float | None, pointwise: bool | None) -> Any:
        """The rows' log-likelihoods belong to the refit's draws, so only `pointwise=True` gives those draws."""
        from jaxqr.analysis.export import assembled
        from jaxqr.models.joint.inference.export import draws_and_data

        if pointwise:
            return self._refit().to_arviz(quantile, pointwise)
        return assembled(draws_and_data(self.posterior, joint_draws(self.design, self.reported), quantile))

    def _refit(self) -> JointAnalysis:
        return JointAnalysis(self.posterior)
