"""The rounding that lets a saved fit compress."""

import zlib

import numpy as np

from jaxqr.models.joint.fitting.digits import EFFECT_STEPS, coarsened


def test_it_keeps_each_levels_moments_whatever_their_size_and_halves_the_bytes():
    sds, means = np.array([1e-4, 1, 300, 0]), np.array([5, 0, -1e4, 0.3])
    draws = (means + sds * np.random.default_rng(0).standard_normal((4, 2000, 1, 4))).astype(np.float32)
    rounded = coarsened(draws, EFFECT_STEPS)
    assert rounded.dtype == np.float32
    assert (np.abs(rounded - draws.astype(float)) <= sds / EFFECT_STEPS / 1.9 + 1e-5 * (sds == 0)).all()
    np.testing.assert_allclose(
        *(each.std(axis=(0, 1), dtype=float) for each in (rounded, draws)), rtol=0.003, atol=1e-9
    )
    assert len(zlib.compress(rounded.tobytes())) < len(zlib.compress(draws.tobytes())) / 2
