"""A fit as one netCDF file, whichever model it is of. docs/reference/saved-fits.md describes the format."""

import io
import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import xarray as xr

from jaxqr.design import Design, design_from_record, design_to_record
from jaxqr.design.storage.zones import recover_offsets
from jaxqr.errors import InputError
from jaxqr.mcmc.priors import PRIORS, Prior
from jaxqr.posterior.runs import Arrays, Description
from jaxqr.support.files import PathLike, atomic_write
from jaxqr.version import __version__

FORMAT_VERSION = 4
_ENCODING = {"fletcher32": True, "shuffle": True, "zlib": True, "complevel": 1}
"""With checksums, a damaged array is an error on reading and not a wrong number."""

Record = TypeVar("Record")


class Contents(NamedTuple):
    """What a file holds of a fit."""

    design: Design
    prior: Prior
    description: Description
    arrays: Arrays
    draws: xr.Dataset


def write_fit(contents: Contents, path: PathLike) -> None:
    """Write the file whole or not at all."""
    design, table = design_to_record(contents.design)
    description = contents.description | {"design": design, "prior": describe_choice(contents.prior)}
    header = {"jaxqr_format": FORMAT_VERSION, "jaxqr_version": __version__, "jaxqr_fit": json.dumps(description)}
    groups = {"posterior": contents.draws, "constant_data": _plain(table), "jaxqr": _plain(contents.arrays)}
    encoding = {f"/{name}": _encoding_of(dataset) for name, dataset in groups.items()}
    with atomic_write(path) as partial:
        # HDF5 crashes the process when one of its writes fails, so it never touches the disk itself.
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **groups})
        image = io.BytesIO()
        tree.to_netcdf(image, engine="h5netcdf", encoding=encoding)
        tree.children = {}  # The children point back at the tree, and the cycle would keep the arrays.
        # Not `getbuffer`: Python 3.12.1 crashes on collecting a BytesIO with a live view, as a traceback would keep.
        partial.write_bytes(image.getvalue())


def read_fit(path: PathLike, rebuild: Callable[[Contents], Record]) -> Record:
    """Read a file that this or an earlier release wrote. If `rebuild` fails on its contents, it is damaged."""
    source = Path(path).expanduser().absolute()
    if not source.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        # Not as a DataTree, whose cycles would keep the arrays after the fit has gone.
        groups = xr.open_groups(source, engine="h5netcdf", phony_dims="sort", decode_times=False)
        with ExitStack() as opened:
            for group in groups.values():
                opened.enter_context(group)
            header = groups["/"].attrs
            version = header.get("jaxqr_format")
            if version is None:
                raise InputError(f"{path} is not a fit that jaxqr saved.")
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, from jaxqr {header.get('jaxqr_version')}, and this is "
                    f"jaxqr {__version__}, which reads up to format {FORMAT_VERSION}. Upgrade jaxqr."
                )
            return rebuild(_read(groups))
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a whole jaxqr fit: it is truncated, damaged or another kind of file."
        ) from error


def check_draws(draws: xr.Dataset, run: Description) -> None:
    """Raise a `ValueError` unless the draws have the quantiles and the replicates of the run that is described."""
    settings = run["settings"]
    if draws["beta"].shape[:2] != (len(settings["quantiles"]), settings["replicates"]):
        raise ValueError("The arrays do not match their description.")


def _encoding_of(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
    """Compress and checksum each array of numbers."""
    return {name: dict(_ENCODING) for name, each in dataset.items() if each.dtype.kind in "iuf"}


def _plain(arrays: Arrays) -> xr.Dataset:
    """Arrays as a data set in which they share no axes."""
    variables = {}
    for name, values in arrays.items():
        axes = [f"{name}_axis_{at}" for at in range(values.ndim)]
        variables[name] = (axes, values)
    return xr.Dataset(variables)


def _arrays_in(dataset: xr.Dataset) -> Arrays:
    return {str(name): each.values for name, each in dataset.data_vars.items()}


def describe_choice(choice: Any) -> Description:
    """A prior or a smoothing, by its name and fields."""
    return {"name": choice.name, **asdict(choice)}


def rebuild_choice(choices: dict[str, Any], fields: Description) -> Any:
    """The prior or smoothing that `describe_choice` described. `choices` holds a default of each, by name."""
    default = choices[fields.pop("name")]
    return type(default)(**fields)


def _read(groups: dict[str, xr.Dataset]) -> Contents:
    described = json.loads(groups["/"].attrs["jaxqr_fit"])
    table = _arrays_in(groups["/constant_data"])
    arrays = _arrays_in(groups["/jaxqr"])
    recover_offsets(described["design"])
    design = design_from_record(described["design"], table)
    draws = groups["/posterior"].transpose("quantile", "chain", "draw", ...)
    prior = rebuild_choice(PRIORS, described["prior"])
    if tuple(draws["term"].values) != design.terms:
        raise ValueError("The draws are not of the formula's terms.")
    return Contents(design, prior, described, arrays, draws)
