"""Check the options of a fit, before any work."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import jax
import numpy as np

from jaxqr.analysis.diagnostics.stopping import Pacing
from jaxqr.api.options import CORRECTIONS, DTYPES, METHODS, SHARDS, Default, Options
from jaxqr.design.response.reading import RESPONSES
from jaxqr.errors import InputError
from jaxqr.mcmc.priors import PRIORS, NormalPrior, Prior
from jaxqr.models.fitter import Fitter
from jaxqr.models.joint.fitter import JointFitter
from jaxqr.models.joint.parameters import JointModel
from jaxqr.models.separate.fitter import SeparateFitter
from jaxqr.models.separate.smoothing import SMOOTHINGS, Jitter, Rounded, Smoothing
from jaxqr.models.separate.state import Model
from jaxqr.models.separate.sweeps import SWEEPS
from jaxqr.runner.settings import Settings
from jaxqr.support.checks import choice, is_number, probability, true_or_false, whole
from jaxqr.support.mentions import mention

FEWEST_DRAWS = 4
"""R-hat needs two draws in each half of a chain."""
AUTOMATIC_CAP = 10_000
"""The most draws that a chain keeps when the run chooses its own length."""
UNASKED_CAP = 4000
"""A lower cap, for a run that was asked neither for draws="auto" nor for a target."""
TARGET_CAP_TIMES = 50
"""To reach `target_ess`, a run may go on to this many times its `draws`."""
MOST_LANES = 10**6
MOST_SWEEPS = 2**31
MOST_EXTREME_QUANTILE = 1e-4
"""Single-precision noise cannot resolve a tail much beyond this quantile level."""


def make_fitter(options: Options) -> Fitter:
    """Choose between the models. No other code does so by the options."""
    is_joint = true_or_false("joint", options.joint)
    method = choice("method", options.method, METHODS)
    if is_joint:
        return JointFitter(make_joint_model(options), _joint_method(method, options))
    if method == "laplace":
        raise InputError(
            f"{mention('method', 'laplace')} needs {mention('joint', True)}: the paper's model is always sampled."
        )
    if not _is_unbounded(options.bounds):
        raise InputError(
            f"{mention('bounds')} needs {mention('joint', True)}: only the joint model has a likelihood for a value "
            "at a bound."
        )
    if options.correction is not None:
        choice("correction", options.correction, CORRECTIONS)
    return SeparateFitter(make_model(options), jackknife=options.correction == "jackknife")


def _is_unbounded(bounds: Any) -> bool:
    return bounds is None or (isinstance(bounds, tuple | list) and list(bounds) == [None, None])


def _joint_method(method: str, options: Options) -> str:
    """The method of a joint fit. To give any option of the sampler is to ask for the sampler."""
    is_given = {
        "replicates": not isinstance(options.replicates, Default),
        "draws": not isinstance(options.draws, Default),
        "warmup": not isinstance(options.warmup, Default),
        "thin": options.thin != 1,
        "target_ess": options.target_ess is not None,
        "max_draws": options.max_draws is not None,
        "dtype": options.dtype not in ("float64", np.float64),
        "shard": options.shard != "auto",
        "checkpoint": options.checkpoint is not None,
    }
    given = [name for name in is_given if is_given[name]]
    if given and method == "laplace":
        raise InputError(
            f"{mention(given[0])} belongs to the sampler. Leave it out under {mention('method', 'laplace')}, "
            "which runs no chain."
        )
    return "mcmc" if given else method


def make_model(options: Options) -> Model:
    """The paper's model, as the options name it."""
    prior = options.prior
    if not isinstance(prior, Prior):
        prior = PRIORS[choice("prior", prior, PRIORS)]
    smoothing = _smoothing(options)
    sampler = choice("sampler", options.sampler, SWEEPS)
    # A plain string, so that the default and the same word given share their compiled programs and checkpoints.
    return Model(_checked_prior(prior), smoothing, str(sampler))


def _smoothing(options: Options) -> Smoothing:
    smoothing = SMOOTHINGS[choice("smoothing", options.smoothing, SMOOTHINGS)]
    is_measured = choice("response", options.response, RESPONSES) == "continuous"
    if is_measured:
        if options.smoothing != "jitter":
            raise InputError(
                f"{mention('smoothing')} belongs to counts. Leave it out under {mention('response', 'continuous')}."
            )
        if options.zeta is not None:
            raise InputError(
                f"{mention('zeta')} belongs to counts. Leave it out under {mention('response', 'continuous')}."
            )
        return Rounded()
    if options.zeta is None:
        return smoothing
    if not isinstance(smoothing, Jitter):
        raise InputError(
            f"{mention('zeta')} belongs to the jitter. Leave it out under {mention('smoothing', 'interval')}."
        )
    return replace(smoothing, zeta=probability("zeta", options.zeta))


def make_joint_model(options: Options) -> JointModel:
    """The joint model, as the options name it. An option that has no meaning there is refused."""
    # The paper's model checks the words first, so that a misspelt one is named as such.
    prior = make_model(replace(options, zeta=None)).prior
    if options.smoothing != "jitter":
        raise _not_joint("smoothing", "it integrates the jitter out, and has no floor")
    if options.zeta is not None:
        raise _not_joint("zeta", "it has no floor")
    if options.sampler != "blocked":
        raise _not_joint("sampler", "it has a sampler of its own")
    if options.correction is not None:
        raise _not_joint("correction", "it has no short-panel bias to correct")
    if not isinstance(prior, NormalPrior):
        raise InputError(
            f"The {prior.name} prior belongs to the paper's model. Under {mention('joint', True)} use "
            f"{mention('prior', 'normal')}."
        )
    if prior.sigma_shape != NormalPrior.sigma_shape or prior.sigma_scale != NormalPrior.sigma_scale:
        raise InputError("The joint model has no sigma, so leave the prior's sigma_shape and sigma_scale alone.")
    return JointModel(quantiles=(), prior=prior)  # The chain knows no quantiles.


def _not_joint(option: str, reason: str) -> InputError:
    return InputError(
        f"{mention(option)} belongs to the paper's model. Leave it out under {mention('joint', True)}: {reason}."
    )


def is_automatic(options: Options, pacing: Pacing) -> bool:
    """Whether the run chooses its own length."""
    if isinstance(options.draws, Default):
        return pacing.is_default
    return isinstance(options.draws, str) and options.draws == "auto"


def picks_warmup(options: Options, pacing: Pacing) -> bool:
    """Whether the run chooses its own warm-up. One that the user gave stays."""
    return is_automatic(options, pacing) and isinstance(options.warmup, Default)


def make_settings(options: Options, pacing: Pacing) -> Settings:
    """The run that the options name. One that chooses its own length starts as the model's `pacing` says."""
    thin = whole("thin", options.thin, 1)
    automatic = is_automatic(options, pacing)
    if automatic:
        cap = _automatic_cap(options, thin)
        draws = min(pacing.draws * thin, cap)
    else:
        draws = _given_draws(options, thin)
        cap = _target_cap(options, draws)

    picks_replicates = automatic and isinstance(options.replicates, Default)
    settings = Settings(
        target_ess=_checked_target(options.target_ess),
        quantiles=checked_quantiles(options.quantiles),
        replicates=pacing.replicates if picks_replicates else whole("replicates", options.replicates, 1),
        draws=draws,
        warmup=pacing.warmup if picks_warmup(options, pacing) else whole("warmup", options.warmup, 0),
        thin=thin,
        seed=whole("seed", options.seed, 0),
        dtype=_checked_dtype(options.dtype),
        shard=choice("shard", options.shard, SHARDS),
        effect_draws=None if options.effect_draws is None else whole("effect_draws", options.effect_draws, 1),
        max_draws=cap,
    )
    _check_size(settings)
    return settings


def _automatic_cap(options: Options, thin: int) -> int:
    """The most draws of a run that chooses its own length."""
    if options.max_draws is not None:
        return whole("max_draws", options.max_draws, FEWEST_DRAWS * thin)
    is_unasked = isinstance(options.draws, Default) and options.target_ess is None
    return thin * (UNASKED_CAP if is_unasked else AUTOMATIC_CAP)


def _given_draws(options: Options, thin: int) -> int:
    if isinstance(options.draws, str):
        raise InputError(f'{mention("draws")} must be a whole number or "auto", not {options.draws!r}.')
    # An error must show the default as its number.
    draws = int(options.draws) if isinstance(options.draws, Default) else options.draws
    return whole("draws", draws, FEWEST_DRAWS * thin)


def _target_cap(options: Options, draws: int) -> int:
    """The most draws of a run whose length is given. Only `target_ess` can take it further."""
    has_target = options.target_ess is not None
    if options.max_draws is None:
        return TARGET_CAP_TIMES * draws if has_target else draws
    if not has_target:
        raise InputError(
            f"{mention('max_draws')} is the cap for {mention('target_ess')}. Set {mention('target_ess')} too, or set "
            f"{mention('draws')} instead. It also caps {mention('draws', 'auto')}."
        )
    return whole("max_draws", options.max_draws, draws)


def _checked_target(target_ess: Any) -> float | None:
    if target_ess is None:
        return None
    if not is_number(target_ess) or target_ess <= 0:
        raise InputError(f"{mention('target_ess')} must be a positive number, not {target_ess!r}.")
    return float(target_ess)


def _checked_dtype(dtype: Any) -> str:
    name = np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype
    return choice("dtype", name, DTYPES)


def _check_size(settings: Settings) -> None:
    sweeps = settings.warmup + settings.max_draws
    lanes = settings.replicates * len(settings.quantiles)
    if sweeps >= MOST_SWEEPS or lanes > MOST_LANES:
        least_bytes = 16 * lanes * sweeps / settings.thin  # Each kept draw holds at least two doubles.
        raise InputError(
            f"{lanes:,} chains of {sweeps:,} sweeps would need at least {least_bytes / 2**30:,.0f} GiB, and pass the "
            f"limits of {MOST_LANES:,} chains and {MOST_SWEEPS:,} sweeps. Ask for fewer draws or replicates."
        )


def checked_quantiles(quantiles: Any) -> tuple[float, ...]:
    """The quantile levels of a number, an array or any other collection."""
    listed = quantiles.tolist() if hasattr(quantiles, "tolist") else quantiles
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        listed = [listed]
    # Rounding makes the 0.30000000000000004 of a range the 0.3 that its user will ask for.
    checked = tuple(round(probability("A quantile", each), 12) for each in listed)
    if not checked or len(set(checked)) < len(checked):
        raise InputError(f"{mention('quantiles')} must list one or more different values, not {quantiles!r}.")
    lower_tail = min(checked)
    upper_tail = round(1 - max(checked), 12)
    if min(lower_tail, upper_tail) < MOST_EXTREME_QUANTILE:
        raise InputError(f"A quantile must lie from {MOST_EXTREME_QUANTILE:g} to {1 - MOST_EXTREME_QUANTILE:g}.")
    return checked


def _checked_prior(prior: Prior) -> Prior:
    for name, value in asdict(prior).items():
        # An inverse gamma may be improper, as the paper's are.
        if name in ("sigma_shape", "variance_shape"):
            wanted = "a finite number"
            is_allowed = is_number(value)
        elif name in ("sigma_scale", "variance_scale"):
            wanted = "zero or positive"
            is_allowed = is_number(value) and value >= 0
        else:
            wanted = "positive"
            is_allowed = is_number(value) and value > 0
        if not is_allowed:
            raise InputError(f"The prior's {name} must be {wanted}, not {value!r}.")
    return jax.tree.map(float, prior)
