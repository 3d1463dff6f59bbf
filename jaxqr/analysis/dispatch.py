"""The one place that tells the two models' records apart."""

from jaxqr.analysis.joint.view import JointAnalysis
from jaxqr.analysis.separate import SeparateAnalysis
from jaxqr.posterior.joint_record import JointPosterior
from jaxqr.posterior.record import Posterior

Record = Posterior | JointPosterior
Analysis = SeparateAnalysis | JointAnalysis


def analysis_of(record: Record) -> Analysis:
    return JointAnalysis(record) if isinstance(record, JointPosterior) else SeparateAnalysis(record)
