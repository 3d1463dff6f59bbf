"""Check the options of a fit, before any work."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from itertools import compress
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
from jaxqr.models.separate.smoothing import SMOOTHINGS, Jitter, Rounded
from jaxqr.models.separate.state import Model
from jaxqr.models.separate.sweeps import SWEEPS
from jaxqr.runner.settings import Settings
from jaxqr.support.checks import choice, is_number, probability, whole

FEWEST_DRAWS = 4  # Two in each half of a chain, for R-hat.
AUTOMATIC_CAP = 10_000
UNASKED_CAP = 4000
MOST_LANES = 10**6
MOST_EXTREME_QUANTILE = 1e-4  # Single-precision noise cannot resolve a tail much beyond it.


def make_fitter(options: Options) -> Fitter:
    """The one place that chooses between the models."""
    if not isinstance(options.joint, bool | np.bool_):
        raise InputError(f"joint must be True or False, not {options.joint!r}.")
    method = choice("method", options.method, METHODS)
    if options.joint:
        return JointFitter(make_joint_model(options), _joint_method(method, options))
    if method == "laplace":
        raise InputError('method="laplace" needs joint=True: the paper\'s model is always sampled.')
    if options.bounds is not None and not (
        isinstance(options.bounds, tuple | list) and [*options.bounds] == [None] * 2
    ):
        raise InputError("bounds needs joint=True: only the joint model has a likelihood for a value at a bound.")
    corrects = options.correction is not None and bool(choice("correction", options.correction, CORRECTIONS))
    return SeparateFitter(make_model(options), jackknife=corrects)


def _joint_method(method: str, options: Options) -> str:
    """An option of the sampler asks for the sampler."""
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
    given = next(compress(is_given, is_given.values()), None)
    if given and method == "laplace":
        raise InputError(f'{given} belongs to the sampler. Leave it out under method="laplace", which runs no chain.')
    return "mcmc" if given else method


def make_model(options: Options) -> Model:
    """The paper's model, as the options name it."""
    prior = options.prior
    zeta = options.zeta
    chosen = prior if isinstance(prior, Prior) else PRIORS[choice("prior", prior, PRIORS)]
    way = SMOOTHINGS[choice("smoothing", options.smoothing, SMOOTHINGS)]
    if choice("response", options.response, RESPONSES) == "continuous":
        if unused := "smoothing" * (options.smoothing != "jitter") or "zeta" * (zeta is not None):
            raise InputError(f'{unused} belongs to counts. Leave it out under response="continuous".')
        return Model(_checked_prior(chosen), Rounded(), choice("sampler", options.sampler, SWEEPS))
    if zeta is not None:
        if not isinstance(way, Jitter):
            raise InputError('zeta belongs to the jitter. Leave it out under smoothing="interval".')
        way = replace(way, zeta=probability("zeta", zeta))
    return Model(_checked_prior(chosen), way, choice("sampler", options.sampler, SWEEPS))


def make_joint_model(options: Options) -> JointModel:
    """The joint model, for the options that have a meaning there."""
    model = make_model(replace(options, zeta=None))
    prior = model.prior
    unused = {
        "smoothing": (options.smoothing != "jitter", "it integrates the jitter out, and has no floor"),
        "zeta": (options.zeta is not None, "it has no floor"),
        "sampler": (model.sampler != "blocked", "it has a sampler of its own"),
        "correction": (options.correction is not None, "it has no short-panel bias to correct"),
    }
    for name, (given, reason) in unused.items():
        if given:
            raise InputError(f"{name} belongs to the paper's model. Leave it out under joint=True: {reason}.")
    if not isinstance(prior, NormalPrior):
        raise InputError(f'The {prior.name} prior belongs to the paper\'s model. Under joint=True use prior="normal".')
    if (prior.sigma_shape, prior.sigma_scale) != (NormalPrior.sigma_shape, NormalPrior.sigma_scale):
        raise InputError("The joint model has no sigma, so leave the prior's sigma_shape and sigma_scale alone.")
    return JointModel((), prior)  # The chain knows no quantiles.


def is_automatic(options: Options, pacing: Pacing) -> bool:
    """Whether the run chooses its own length."""
    draws = options.draws
    return (isinstance(draws, str) and draws == "auto") or (pacing.is_default and isinstance(draws, Default))


def picks_warmup(options: Options, pacing: Pacing) -> bool:
    """A warm-up that the user gave stays."""
    return is_automatic(options, pacing) and isinstance(options.warmup, Default)


def make_settings(options: Options, pacing: Pacing) -> Settings:
    """The run that the options name."""
    thin = whole("thin", options.thin, 1)
    replicates = options.replicates
    target = options.target_ess
    cap = options.max_draws
    effect_draws = options.effect_draws
    if automatic := is_automatic(options, pacing):
        usual = UNASKED_CAP if isinstance(options.draws, Default) and target is None else AUTOMATIC_CAP
        cap = usual * thin if cap is None else whole("max_draws", cap, FEWEST_DRAWS * thin)
        draws = min(pacing.draws * thin, cap)
    elif isinstance(options.draws, str):
        raise InputError(f'draws must be a whole number or "auto", not {options.draws!r}.')
    else:
        draws = whole("draws", options.draws, FEWEST_DRAWS * thin)
    if target is not None and not (is_number(target) and target > 0):
        raise InputError(f"target_ess must be a positive number, not {target!r}.")
    if cap is not None and target is None and not automatic:
        raise InputError(
            'max_draws is the cap for target_ess. Set target_ess too, or set draws instead. It also caps draws="auto".'
        )
    dtype = options.dtype
    settings = Settings(
        quantiles=checked_quantiles(options.quantiles),
        replicates=pacing.replicates
        if automatic and isinstance(replicates, Default)
        else whole("replicates", replicates, 1),
        draws=draws,
        warmup=pacing.warmup if picks_warmup(options, pacing) else whole("warmup", options.warmup, 0),
        thin=thin,
        seed=whole("seed", options.seed, 0),
        dtype=choice("dtype", np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype, DTYPES),
        shard=choice("shard", options.shard, SHARDS),
        effect_draws=None if effect_draws is None else whole("effect_draws", effect_draws, 1),
        target_ess=None if target is None else float(target),
        max_draws=whole("max_draws", cap, draws) if cap is not None else 50 * draws if target else draws,
    )
    if settings.warmup + settings.max_draws >= 2**31 or settings.replicates * len(settings.quantiles) > MOST_LANES:
        sweeps = settings.warmup + settings.max_draws
        lanes = settings.replicates * len(settings.quantiles)
        raise InputError(
            f"{lanes:,} chains of {sweeps:,} sweeps would need at least {16 * lanes * sweeps / thin / 2**30:,.0f} GiB, "
            f"and pass the limits of {MOST_LANES:,} chains and {2**31:,} sweeps. Ask for fewer draws or replicates."
        )
    return settings


def checked_quantiles(quantiles: Any) -> tuple[float, ...]:
    listed = quantiles.tolist() if hasattr(quantiles, "tolist") else quantiles
    listed = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, str) else [listed]
    # Rounding makes the 0.30000000000000004 of a range the 0.3 that its user will ask for.
    checked = tuple(round(probability("A quantile", each), 12) for each in listed)
    if not checked or len(set(checked)) < len(checked):
        raise InputError(f"quantiles must list one or more different values, not {quantiles!r}.")
    if min(min(checked), round(1 - max(checked), 12)) < MOST_EXTREME_QUANTILE:
        raise InputError(f"A quantile must lie from {MOST_EXTREME_QUANTILE:g} to {1 - MOST_EXTREME_QUANTILE:g}.")
    return checked


def _checked_prior(prior: Prior) -> Prior:
    for name, value in asdict(prior).items():
        # An inverse gamma may be improper, as the paper's are.
        least = -np.inf if name in ("sigma_shape", "variance_shape") else 0
        may_be_zero = name in ("sigma_scale", "variance_scale")
        if not is_number(value) or value < least or (value == least and not may_be_zero):
            wanted = "a finite number" if least else "zero or positive" if may_be_zero else "positive"
            raise InputError(f"The prior's {name} must be {wanted}, not {value!r}.")
    return jax.tree.map(float, prior)
