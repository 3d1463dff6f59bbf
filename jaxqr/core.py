"""The functional core: arrays and a key in, arrays out, under your own `jit`, `vmap` and `grad`."""

from jaxqr.joint.density import joint_log_density
from jaxqr.joint.parameters import JointModel, JointParameters
from jaxqr.joint.public import JointDraws, JointState, joint_sample, joint_start, joint_step
from jaxqr.panel import Group, Panel, make_panel
from jaxqr.sampler.chain import sample, sample_chain, start, step
from jaxqr.sampler.density import log_density, numpyro_model
from jaxqr.sampler.gig import gig_half
from jaxqr.sampler.smoothing import FixedJitter, Interval, Jitter, Unsmoothed
from jaxqr.sampler.state import Model, State

__all__ = [
    "FixedJitter",
    "Group",
    "Interval",
    "Jitter",
    "JointDraws",
    "JointModel",
    "JointParameters",
    "JointState",
    "Model",
    "Panel",
    "State",
    "Unsmoothed",
    "gig_half",
    "joint_log_density",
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
