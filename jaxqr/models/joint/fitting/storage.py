"""A joint fit in a file. Each array's name there is spelt out, so that renaming a field cannot change the format."""

from typing import Any

import numpy as np

from jaxqr.design import Design
from jaxqr.mcmc.priors import NormalPrior
from jaxqr.models.joint.curves import Solution
from jaxqr.models.joint.distribution import Shape
from jaxqr.models.joint.fitting.parameters import joint_draws
from jaxqr.models.joint.fitting.ranges import Ranges
from jaxqr.models.joint.fitting.record import Approximation, JointPosterior, Reported
from jaxqr.models.joint.mixture import RowScores
from jaxqr.models.joint.parameters import JointModel
from jaxqr.models.joint.steps.hamiltonian import Path
from jaxqr.posterior.dataset import posterior_dataset
from jaxqr.posterior.runs import Arrays, Description, read_run, write_run
from jaxqr.posterior.storage import Contents


def write_joint(posterior: JointPosterior) -> Contents:
    description, arrays = write_run(posterior)
    description["joint"] = {
        "shaping": posterior.model.shaping,
        "unsettled": posterior.unsettled,
        "unit_terms": posterior.unit_terms,
        "approximation": posterior.approximation._asdict() if posterior.approximation else None,
        "can_approximate": posterior.can_approximate,
    }
    arrays |= {
        "curves": posterior.curves,
        "coefficients": posterior.coefficients,
        "gradients": posterior.gradients,
        "steps": posterior.newton_curves,
        "scores": posterior.scores,
        **_write_shape("shape", posterior.shape),
        **_write_solutions(posterior.solutions),
        "ranges_shaping": posterior.ranges.shaping,
        "ranges_location": posterior.ranges.location,
    }
    if posterior.paths:
        arrays |= _write_paths(posterior.paths)
    if posterior.node_scores:
        arrays |= _write_node_scores(posterior.node_scores)
    draws = posterior_dataset(posterior.quantiles, joint_draws(posterior.design, posterior))
    return Contents(posterior.design, posterior.model.prior, description, arrays, draws)


def read_joint(contents: Contents) -> JointPosterior:
    """Arrays that do not fit their description are a `ValueError`. What format 3 did not have takes its default."""
    design = contents.design
    arrays = contents.arrays
    joint = contents.description["joint"]
    run = read_joint_run(design, contents.description, arrays)
    shaping = tuple(joint["shaping"])
    unit_terms = tuple(joint.get("unit_terms", ()))
    checks = joint.get("approximation")
    posterior = JointPosterior(
        **run,
        design=design,
        model=JointModel(quantiles=(), prior=joint_prior(contents), shaping=shaping),
        coefficients=arrays["coefficients"],
        shape=_read_shape("shape", arrays),
        ranges=_read_ranges(arrays, design, run["basis"].fixed[:, shaping]),
        unit_terms=unit_terms,
        gradients=arrays["gradients"],
        paths=_read_paths(arrays) if "acceptance" in arrays else None,
        approximation=Approximation(**checks) if checks else None,
        node_scores=_read_node_scores(arrays) if checks else None,
        curves=arrays["curves"],
        solutions=_read_solutions(arrays, leans=bool(design.smooths or unit_terms)),
        newton_curves=arrays["steps"],
        scores=arrays["scores"],
        unsettled=tuple(joint.get("unsettled", ())),
        can_approximate=joint.get("can_approximate", False),
    )
    if posterior.scores.shape != (len(posterior.quantiles), 2, len(design.y)):
        raise ValueError("The scores are not of the table's rows.")
    check_curves(design, posterior)
    return posterior


def read_joint_run(design: Design, description: Description, arrays: Arrays) -> dict[str, Any]:
    """The fields of a `Run`. The spread effects follow the factors' own, if there are any."""
    return read_run(design, description, arrays, further=1 if design.groupings else 0)


def joint_prior(contents: Contents) -> NormalPrior:
    if not isinstance(contents.prior, NormalPrior):
        raise ValueError("The prior is not the joint model's.")
    return contents.prior


def check_curves(design: Design, run: Reported) -> None:
    replicates, _, quantiles, size = run.curves.shape
    if (replicates, quantiles, size) != (run.settings.replicates, len(run.settings.quantiles), len(design.terms) + 1):
        raise ValueError("The curves do not match their description.")


def _write_shape(name: str, shape: Shape) -> dict[str, Any]:
    return {f"{name}_linear": shape.linear, f"{name}_by_size": shape.by_size, f"{name}_bends": shape.bends}


def _read_shape(name: str, arrays: Arrays) -> Shape:
    return Shape(linear=arrays[f"{name}_linear"], by_size=arrays[f"{name}_by_size"], bends=arrays[f"{name}_bends"])


def _write_solutions(solutions: Solution) -> dict[str, Any]:
    arrays = {
        "solutions_departure": solutions.departure,
        "solutions_inverse": solutions.inverse,
        "solutions_damping": solutions.damping,
        "solutions_scatter": solutions.scatter,
        "solutions_densities": solutions.densities,
        "solutions_drift": solutions.drift,
        "solutions_response": solutions.shape_slopes,
        "solutions_precision": solutions.precision,
        "solutions_leaning": solutions.centre_slopes,
    }
    return {name: each for name, each in arrays.items() if each is not None}


def _read_solutions(arrays: Arrays, *, leans: bool) -> Solution:
    """The file has `precision` and `centre_slopes` only if some column `leans` on the first stage."""
    return Solution(
        departure=arrays["solutions_departure"],
        inverse=arrays["solutions_inverse"],
        damping=arrays["solutions_damping"],
        scatter=arrays["solutions_scatter"],
        densities=arrays["solutions_densities"],
        drift=arrays["solutions_drift"],
        shape_slopes=arrays["solutions_response"],
        precision=arrays["solutions_precision"] if leans else None,
        centre_slopes=arrays["solutions_leaning"] if leans else None,
    )


def _read_ranges(arrays: Arrays, design: Design, to_shaping: np.ndarray) -> Ranges:
    if "ranges_shaping" in arrays:
        return Ranges(shaping=arrays["ranges_shaping"], location=arrays["ranges_location"])
    # In format 3 every fitted value shaped the law, and the location was free.
    columns = design.fixed @ to_shaping
    return Ranges(shaping=np.array([columns.min(axis=0), columns.max(axis=0)]), location=np.array([-np.inf, np.inf]))


def _write_paths(paths: Path) -> dict[str, Any]:
    return {"acceptance": paths.acceptance, "divergent": paths.is_divergent.astype(np.int8)}


def _read_paths(arrays: Arrays) -> Path:
    return Path(acceptance=arrays["acceptance"], is_divergent=arrays["divergent"].astype(bool))


def _write_node_scores(scores: RowScores) -> dict[str, Any]:
    of_shape = _write_shape("scores", scores.shape)
    return {"scores_location": scores.location, **of_shape, "scores_typical": scores.typical}


def _read_node_scores(arrays: Arrays) -> RowScores:
    of_shape = _read_shape("scores", arrays)
    return RowScores(location=arrays["scores_location"], shape=of_shape, typical=arrays["scores_typical"])
