"""The joint model, its data and its run in words."""

import numpy as np
from scipy import special

from jaxqr.analysis.text import describe_run, design_facts, prior_units, smooth_priors
from jaxqr.models.joint.fitting.record import Approximation, JointPosterior
from jaxqr.runner.settings import Settings

NOTABLE_ZEROS = 0.03


def joint_facts(posterior: JointPosterior) -> dict[str, str]:
    """By heading."""
    design = posterior.design
    prior = posterior.model.prior
    run = posterior.reported
    priors = prior.describe(design.constant, [each.blocks for each in design.groupings])
    priors += smooth_priors(design)
    priors = [each for each in priors if "sigma" not in each]
    facts = {**design_facts(design), "Model": f"joint: all quantiles come from one distribution of the {design.noun}s"}
    if not design.is_measured and (zeros := special.expit(posterior.shape.linear[:, :, 2, 0]).mean()) >= NOTABLE_ZEROS:
        facts["Model"] += f", about {zeros:.0%} of which are excess zeros"
    if design.groupings:
        subject = design.groupings[posterior.subject_factor].name
        spread = run.roots[-1].mean()
        facts |= {
            "Loading": "how strongly the random effects act at a quantile: at 1 they move it by just their own size",
            "Spread": (
                f"how widely the {design.noun}s of one {subject} scatter. From one {subject} to another it differs by "
                f"a ratio of about {np.exp(spread):.2f}; the SD of its log is {spread:.2f}"
            ),
        }
    facts["Prior"] = f"{prior.name}, on {prior_units(design, 'standardised')}: {'; '.join(priors)}"
    if posterior.approximation:
        return facts | _approximation_facts(posterior.approximation, posterior.settings)
    sampler = "stochastic EM" if posterior.earlier else "exact MCMC"
    facts["Sampler"] = f"{sampler}, {describe_run(run.settings, run.curves.shape[1])}"
    if posterior.paths and not posterior.earlier:
        acceptance, is_divergent = posterior.paths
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
