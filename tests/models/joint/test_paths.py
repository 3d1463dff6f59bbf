"""A sampled joint fit says how its Hamiltonian paths went: when it is printed, to ArviZ, and in its file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from joint_fits import tilted
from numpy.testing import assert_array_equal

import jaxqr

FORMAT_3 = Path(__file__).parents[2] / "release" / "fixtures" / "format-3-joint.nc"
THINNING = 8

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")


def with_divergences():
    """The shared fit has next to none, so here the first chain's first draw and the last chain's second diverge."""
    record = tilted()._posterior
    is_divergent = np.zeros_like(record.paths.is_divergent)
    is_divergent[0, 0] = is_divergent[-1, 1] = True
    return jaxqr.Fit(replace(record, paths=record.paths._replace(is_divergent=is_divergent)))


def printed(fit):
    return " ".join(str(fit).split())


def test_every_draw_has_a_path_and_most_are_accepted():
    record = tilted()._posterior
    acceptance, is_divergent = record.paths
    assert acceptance.shape == is_divergent.shape == record.curves.shape[:2]
    assert ((acceptance >= 0) & (acceptance <= 1)).all()
    assert 0.5 < acceptance.mean() < 0.99
    assert is_divergent.dtype == bool
    assert is_divergent.mean() < 0.01


def test_a_printed_fit_gives_the_acceptance_and_counts_the_divergences():
    fit = with_divergences()
    acceptance = fit._posterior.paths.acceptance.mean()
    assert f"the Hamiltonian step accepted {acceptance:.0%}, and 2 of 1,600 diverged" in printed(fit)


@pytest.mark.parametrize(("pointwise", "step"), [(False, 1), (True, THINNING)])
def test_arviz_gets_the_paths_of_the_draws_that_it_gets(pointwise, step):
    record = with_divergences()._posterior
    assert record.stride == 1
    effects = tuple(each[:, ::THINNING] for each in record.effect_draws)
    exported = jaxqr.Fit(replace(record, stride=THINNING, effect_draws=effects)).to_arviz(0.5, pointwise=pointwise)
    statistics = exported.sample_stats
    assert_array_equal(statistics["draw"], exported.posterior["draw"])
    assert statistics["diverging"].dims == ("chain", "draw")
    assert statistics["diverging"].dtype == bool
    assert_array_equal(statistics["diverging"], record.paths.is_divergent[:, ::step])
    assert_array_equal(statistics["acceptance_rate"], record.paths.acceptance[:, ::step])


def test_the_file_keeps_the_paths(tmp_path):
    fit = with_divergences()
    fit.save(tmp_path / "fit.nc")
    loaded = jaxqr.load(tmp_path / "fit.nc")
    for found, saved in zip(loaded._posterior.paths, fit._posterior.paths, strict=True):
        assert_array_equal(found, saved, strict=True)
    assert printed(loaded) == printed(fit)


def test_a_fit_of_format_3_has_no_paths_and_claims_none(tmp_path):
    opened = jaxqr.load(FORMAT_3)
    opened.save(tmp_path / "again.nc")
    for fit in (opened, jaxqr.load(tmp_path / "again.nc")):
        assert "exact MCMC" in printed(fit)
        assert "diverged" not in printed(fit)
        assert not hasattr(fit.to_arviz(pointwise=False), "sample_stats")
