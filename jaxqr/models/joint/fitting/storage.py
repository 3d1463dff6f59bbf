"""A joint fit's arrays in a file, and those of format 2, whose chain had no first stage."""

from typing import Any

import jax
import numpy as np

from jaxqr.design import Design
from jaxqr.mcmc.priors import NormalPrior
from jaxqr.models.joint.curves import Solution
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.fitting.parameters import joint_draws
from jaxqr.models.joint.fitting.ranges import Ranges
from jaxqr.models.joint.fitting.record import Approximation, EarlierFit, JointPosterior, Reported
from jaxqr.models.joint.mixture import RowScores
from jaxqr.models.joint.parameters import JointModel
from jaxqr.models.joint.steps.hamiltonian import Path
from jaxqr.posterior.dataset import posterior_dataset
from jaxqr.posterior.runs import read_run, write_run
from jaxqr.posterior.storage import Contents

_PLAIN = ("curves", "coefficients", "gradients", "steps", "scores")
_NODE_SCORES = tuple(f"scores_{part}" for part in ("location", *Shape._fields, "typical"))
_NESTED: dict[str, Any] = {"shape": Shape, "solutions": Solution, "ranges": Ranges}


def write_joint(posterior: JointPosterior) -> Contents:
    description, arrays = write_run(posterior)
    description["joint"] = {
        "shaping": posterior.model.shaping,
        "unsettled": posterior.unsettled,
        "unit_terms": posterior.unit_terms,
        "approximation": posterior.approximation and posterior.approximation._asdict(),
        "can_approximate": posterior.can_approximate,
    }
    arrays |= {name: getattr(posterior, name) for name in _PLAIN}
    for name in _NESTED:
        arrays |= {
            f"{name}_{part}": each for part, each in getattr(posterior, name)._asdict().items() if each is not None
        }
    if posterior.paths:
        arrays |= {"acceptance": posterior.paths.acceptance, "divergent": posterior.paths.is_divergent.astype(np.int8)}
    if posterior.node_scores:
        arrays |= dict(zip(_NODE_SCORES, jax.tree.leaves(posterior.node_scores), strict=True))
    if earlier := posterior.earlier:
        description["earlier"], own = write_run(earlier)
        arrays |= {f"earlier_{name}": each for name, each in (own | {"curves": earlier.curves}).items()}
    draws = posterior_dataset(posterior.quantiles, joint_draws(posterior))
    return Contents(posterior.design, posterior.model.prior, description, arrays, draws)


def read_joint(contents: Contents) -> JointPosterior | EarlierFit:
    """Arrays that do not fit their description are a `ValueError`."""
    design, prior, described, arrays, _ = contents
    if not isinstance(prior, NormalPrior):
        raise ValueError("The prior is not the joint model's.")
    spreads = int(bool(design.groupings))
    joint = described["joint"]
    run = read_run(design, described, arrays, spreads)
    if "grid" in joint:  # Format 2 held the curves of a grid of quantiles, and then those of the others asked for.
        quantiles = [*joint["grid"], *joint["others"]]
        places = [len(quantiles) - 1 - quantiles[::-1].index(each) for each in run["settings"].quantiles]
        return EarlierFit(design, prior, _checked(design, Reported(**run, curves=arrays["curves"][:, :, places])))
    earlier = None
    if "earlier" in described:
        own = {name.removeprefix("earlier_"): each for name, each in arrays.items() if name.startswith("earlier_")}
        earlier = _checked(
            design, Reported(**read_run(design, described["earlier"], own, spreads), curves=own["curves"])
        )
    if "ranges_shaping" not in arrays:  # In format 3 every fitted value shaped the law, and the location was free.
        columns = design.fixed @ run["basis"].fixed[:, joint["shaping"]]
        shaping = np.array([columns.min(axis=0), columns.max(axis=0)])
        arrays = arrays | {"ranges_shaping": shaping, "ranges_location": np.array([-np.inf, np.inf])}
    run["unit_terms"] = tuple(joint.get("unit_terms", ()))
    leans = design.smooths or run["unit_terms"]
    for name, kind in _NESTED.items():  # Only a fit with leaning columns has the parts that have a default.
        parts = (part for part in kind._fields if leans or part not in kind._field_defaults)
        run[name] = kind(*(arrays[f"{name}_{part}"] for part in parts))
    run |= {name: arrays[name] for name in _PLAIN}
    run["unsettled"] = tuple(joint.get("unsettled", ()))
    run["can_approximate"] = joint.get("can_approximate", False)
    if "acceptance" in arrays:
        run["paths"] = Path(arrays["acceptance"], arrays["divergent"].astype(bool))
    if joint.get("approximation"):
        run["approximation"] = Approximation(**joint["approximation"])
        location, *of_shape, typical = (arrays[name] for name in _NODE_SCORES)
        run["node_scores"] = RowScores(location, Shape(*of_shape), typical)
    posterior = JointPosterior(
        design=design, model=JointModel((), prior, tuple(joint["shaping"])), earlier=earlier, **run
    )
    if posterior.scores.shape != (len(posterior.quantiles), 2, len(design.y)):
        raise ValueError("The scores are not of the table's rows.")
    _checked(design, posterior)
    return posterior


def _checked(design: Design, run: Reported) -> Reported:
    settings = run.settings
    if run.curves.shape != (settings.replicates, run.curves.shape[1], len(settings.quantiles), len(design.terms) + 1):
        raise ValueError("The curves do not match their description.")
    return run
