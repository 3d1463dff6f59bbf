"""Tells the kinds of record apart. The storage modules are imported late, since xarray is slow to import."""

from typing import TYPE_CHECKING

from jaxqr.models.joint.fitting.record import JointPosterior
from jaxqr.models.joint.inference.format2.record import AwaitingRefit, Refitted
from jaxqr.models.joint.inference.format2.view import RefittedAnalysis
from jaxqr.models.joint.inference.view import JointAnalysis
from jaxqr.models.separate.fitting.record import Posterior
from jaxqr.models.separate.inference.view import SeparateAnalysis
from jaxqr.support.files import PathLike

if TYPE_CHECKING:
    from jaxqr.posterior.storage import Contents

Record = Posterior | JointPosterior
Analysis = SeparateAnalysis | JointAnalysis


def analysis_of(record: Record) -> Analysis:
    if isinstance(record, Refitted):
        return RefittedAnalysis(record)
    if isinstance(record, JointPosterior):
        return JointAnalysis(record)
    return SeparateAnalysis(record)


def save_record(record: Record, path: PathLike) -> None:
    from jaxqr.posterior.storage import write_fit

    write_fit(_contents_of(record), path)


def load_record(path: PathLike) -> Record | AwaitingRefit:
    from jaxqr.posterior.storage import read_fit

    return read_fit(path, _record_in)


def _contents_of(record: Record) -> "Contents":
    from jaxqr.models.joint.fitting.storage import write_joint
    from jaxqr.models.joint.inference.format2.storage import write_refitted
    from jaxqr.models.separate.fitting.storage import write_separate

    if isinstance(record, Refitted):
        return write_refitted(record)
    if isinstance(record, JointPosterior):
        return write_joint(record)
    return write_separate(record)


def _record_in(contents: "Contents") -> Record | AwaitingRefit:
    from jaxqr.models.joint.fitting.storage import read_joint
    from jaxqr.models.joint.inference.format2.storage import is_joint_of_format_2, read_format_2
    from jaxqr.models.separate.fitting.storage import read_separate
    from jaxqr.posterior.storage import check_draws

    if is_joint_of_format_2(contents):
        return read_format_2(contents)
    check_draws(contents.draws, contents.description)
    return read_joint(contents) if "joint" in contents.description else read_separate(contents)
