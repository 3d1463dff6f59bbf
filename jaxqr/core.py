"""The functional core: arrays and a key in, arrays out, under your own `jit`, `vmap` and `grad`."""

from jaxqr.mcmc.gig import gig_half
from jaxqr.models.joint.density import joint_log_density
from jaxqr.models.joint.parameters import JointModel, JointParameters
from jaxqr.models.joint.public import (
    JointDraws,
    JointEstimate,
    JointState,
    joint_estimate,
    joint_sample,
    joint_start,
    joint_step,
)
from jaxqr.models.joint.quadrature.marginal import joint_marginal_log_density
from jaxqr.models.separate.chain import sample, sample_chain, start, step
from jaxqr.models.separate.density import log_density, numpyro_model
from jaxqr.models.separate.smoothing import FixedJitter, Interval, Jitter, Unsmoothed
from jaxqr.models.separate.state import Model, State
from jaxqr.panel import Group, Panel, make_panel

__all__ = [
    "FixedJitter",
    "Group",
    "Interval",
    "Jitter",
    "JointDraws",
    "JointEstimate",
    "JointModel",
    "JointParameters",
    "JointState",
    "Model",
    "Panel",
    "State",
    "Unsmoothed",
    "gig_half",
    "joint_estimate",
    "joint_log_density",
    "joint_marginal_log_density",
    "joint_sample",
    "joint_start",
    "joint_step",
    "log_density",
    "make_panel",
    "numpyro_model",
    "sample",
    "sample_chain",
    "start",
    "step",
]
