"""The joint model, its data and its run in words."""

import numpy as np
from scipy import special

from jaxqr.analysis.facts import describe_run, design_facts, prior_units, smooth_priors
from jaxqr.models.joint.fitting.record import Approximation, FirstStage, JointPosterior
from jaxqr.runner.settings import Settings

NOTABLE_ZEROS = 0.03
"""A typical row's chance of an excess zero is mentioned from this size on."""


def joint_facts(posterior: JointPosterior) -> dict[str, str]:
    """The facts that a printed fit begins with, by their headings."""
    if posterior.approximation:
        return model_facts(posterior) | _approximation_facts(posterior.approximation, posterior.settings)
    return model_facts(posterior) | _sampler_facts(posterior)


def model_facts(stage: FirstStage) -> dict[str, str]:
    """The facts about the data, the model and the prior."""
    design = stage.design
    facts = design_facts(design) | {"Model": _model_in_words(stage)}
    if design.groupings:
        subject = design.groupings[stage.subject_factor].name
        spread_sd = stage.roots[-1].mean()
        facts["Loading"] = "how strongly the random effects act at a quantile: at 1 they move it by just their own size"
        facts["Spread"] = (
            f"how widely the {design.noun}s of one {subject} scatter. From one {subject} to another it differs by "
            f"a ratio of about {np.exp(spread_sd):.2f}; the SD of its log is {spread_sd:.2f}"
        )
    prior = stage.model.prior
    parts = prior.describe(design.constant, [each.blocks for each in design.groupings])
    parts += smooth_priors(design)
    parts = [each for each in parts if "sigma" not in each]  # Only the paper's model has a sigma.
    facts["Prior"] = f"{prior.name}, on {prior_units(design, 'standardised')}: {'; '.join(parts)}"
    return facts


def _model_in_words(stage: FirstStage) -> str:
    words = f"joint: all quantiles come from one distribution of the {stage.design.noun}s"
    if stage.design.is_measured:
        return words
    log_odds = stage.shape.linear[:, :, 2, 0]  # The intercept of the third predictor, that of an excess zero.
    zeros = special.expit(log_odds).mean()
    return f"{words}, about {zeros:.0%} of which are excess zeros" if zeros >= NOTABLE_ZEROS else words


def _sampler_facts(posterior: JointPosterior) -> dict[str, str]:
    facts = {"Sampler": f"exact MCMC, {describe_run(posterior.settings, draws=posterior.curves.shape[1])}"}
    if posterior.paths:
        acceptance = posterior.paths.acceptance
        is_divergent = posterior.paths.is_divergent
        facts["Paths"] = (
            f"the Hamiltonian step accepted {acceptance.mean():.0%}, and {is_divergent.sum():,} of "
            f"{is_divergent.size:,} diverged"
        )
    return facts


def _approximation_facts(checks: Approximation, settings: Settings) -> dict[str, str]:
    method = "Laplace approximation"
    found = [
        "the search settled" if checks.is_settled else "the search did not settle",
        "the curvature is positive" if checks.is_curved else "the curvature is not positive",
        f"the posterior falls {checks.fall:.2f} times as steeply as the approximation",
    ]
    if checks.nodes:
        method += f", with {checks.nodes} nodes for each subject's effects"
        found.append(f"finer nodes move the mode by {checks.shift:.2f} SD")
    return {
        "Method": f"{method}; {settings.draws:,} independent draws, seed {settings.seed}",
        "Checks": f"{'passed' if checks.has_passed else 'failed'}: {'; '.join(found)}",
    }
