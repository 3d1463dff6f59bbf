"""A joint fit of format 2, before and after its refit."""

from dataclasses import dataclass, fields
from typing import NamedTuple

from jaxqr.design import Design
from jaxqr.mcmc.priors import NormalPrior
from jaxqr.models.joint.fitting.record import JointPosterior, Reported

REFIT_NOTE = (
    "This joint fit was saved by jaxqr 0.1. Its draws, estimates and subjects' effects are as they were saved. Its "
    "standard errors, probabilities, marginal effects, and predictions other than a typical subject's come from a "
    "refit by today's model."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Refitted(JointPosterior):
    """The refit's record, with what the fit of format 2 had `saved`. Code that ignores that sees just the refit."""

    saved: Reported

    @classmethod
    def of(cls, refit: JointPosterior, saved: Reported) -> "Refitted":
        return cls(**{each.name: getattr(refit, each.name) for each in fields(refit)}, saved=saved)


class AwaitingRefit(NamedTuple):
    """What a file of format 2 holds. It can answer nothing until it is `Refitted`."""

    design: Design
    prior: NormalPrior
    saved: Reported
