"""The short form of `make sweep`."""

import pytest
from fits import simulated

from experiments.sweep.models import FAMILY, draw_model
from experiments.sweep.questions import examine, questions
from jaxqr import Fit


def test_the_sweep_calls_every_method(tmp_path):
    asked = {name.partition(",")[0] for name in questions(simulated(), tmp_path)}
    assert {name for name in dir(Fit) if callable(getattr(Fit, name)) and not name.startswith("_")} <= asked


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(0, 4 * FAMILY, FAMILY))
def test_a_drawn_model_has_no_fault(seed, tmp_path):
    _, faults = examine(draw_model(seed), tmp_path)
    assert faults == {}
