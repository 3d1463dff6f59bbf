"""A joint fit of format 2 in a file: as jaxqr 0.1 wrote it, or saved again beside its refit."""

from jaxqr.models.joint.fitting.parameters import joint_draws
from jaxqr.models.joint.fitting.record import Reported
from jaxqr.models.joint.fitting.storage import check_curves, joint_prior, read_joint, read_joint_run, write_joint
from jaxqr.models.joint.inference.format2.record import AwaitingRefit, Refitted
from jaxqr.posterior.dataset import posterior_dataset
from jaxqr.posterior.runs import write_run
from jaxqr.posterior.storage import Contents, check_draws

SAVED = "earlier"
"""In a file that has the refit too, the key of the saved run's description, and the start of its arrays' names."""


def is_joint_of_format_2(contents: Contents) -> bool:
    return SAVED in contents.description or "grid" in contents.description.get("joint", {})


def write_refitted(record: Refitted) -> Contents:
    """The refit's file, with the saved run added, and with that run's draws as those that ArviZ opens."""
    contents = write_joint(record)
    description, arrays = write_run(record.saved)
    arrays["curves"] = record.saved.curves
    return contents._replace(
        description=contents.description | {SAVED: description},
        arrays=contents.arrays | {f"{SAVED}_{name}": each for name, each in arrays.items()},
        draws=posterior_dataset(record.quantiles, joint_draws(record.design, record.saved)),
    )


def read_format_2(contents: Contents) -> AwaitingRefit | Refitted:
    """Arrays that do not fit their description are a `ValueError`."""
    if SAVED in contents.description:
        return Refitted.of(read_joint(contents), _saved_beside_refit(contents))
    return AwaitingRefit(contents.design, joint_prior(contents), _saved_alone(contents))


def _saved_alone(contents: Contents) -> Reported:
    """The file holds the curves of a grid of quantile levels, and then those of the levels that were asked for."""
    check_draws(contents.draws, contents.description)
    run = read_joint_run(contents.design, contents.description, contents.arrays)
    joint = contents.description["joint"]
    # A level that is in both lists takes its later place.
    places = {quantile: place for place, quantile in enumerate([*joint["grid"], *joint["others"]])}
    asked = [places[quantile] for quantile in run["settings"].quantiles]
    saved = Reported(**run, curves=contents.arrays["curves"][:, :, asked])
    check_curves(contents.design, saved)
    return saved


def _saved_beside_refit(contents: Contents) -> Reported:
    description = contents.description[SAVED]
    check_draws(contents.draws, description)
    prefix = f"{SAVED}_"
    arrays = {name.removeprefix(prefix): each for name, each in contents.arrays.items() if name.startswith(prefix)}
    saved = Reported(**read_joint_run(contents.design, description, arrays), curves=arrays["curves"])
    check_curves(contents.design, saved)
    return saved
