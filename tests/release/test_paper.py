"""The short form of `make paper`, against the published numbers."""

import pandas as pd
import pytest

import jaxqr
from experiments import panels
from experiments.output import Output
from experiments.paper import figures, progabide, simulations
from experiments.paper.settings import options, published

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxqr.JaxqrWarning")]


@pytest.fixture
def output(tmp_path):
    return Output(tmp_path, short=True)


def test_the_progabide_tables_are_the_published_ones(output):
    progabide.everything(output)
    for name, rows in {"progabide": 36, "poisson": 12, "criteria": 6}.items():
        assert len(pd.read_csv(output.folder / f"{name}.csv")) == rows
    means, lowest, highest, criteria, nll, coefficients = pd.read_csv(output.folder / "agreement.csv")["worst"]
    assert means < 0.25
    assert 0.85 < lowest < highest < 1.2
    assert criteria < 4
    assert nll < 0.5
    assert coefficients < 0.15


def test_the_exact_step_for_sigma_does_not_give_the_published_sds(output):
    fit = jaxqr.fit(*panels.published_progabide(), **options(output) | {"sampler": "blocked"})
    sds = fit.summary(interval="posterior").query("kind == 'fixed'")["sd"].to_numpy()
    assert not pd.Series(sds / published("progabide").query("model == 1")["sd"]).between(0.85, 1.2).all()


def test_the_first_simulation_recovers_its_coefficients(output):
    figures.check_loss(output)
    simulations.one_data_set(output)
    simulations.many_data_sets(output)
    table = pd.read_csv(output.folder / "repeated-1.csv")
    assert len(table) == 18
    assert (table["bias"].abs() < 0.15 + 3 * table["rmse"] / 20**0.5).all()
    assert len(list(output.folder.glob("*.png"))) == 4
