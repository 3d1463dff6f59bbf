"""J is kept away from singular, and otherwise left alone."""

from types import SimpleNamespace

import numpy as np

from jaxqr.analysis.joint.sandwich import Influence


def regularised(shares, subjects):
    random = np.random.default_rng(0)
    direct, directions = -random.normal(size=(2, len(shares), len(shares)))
    owner = SimpleNamespace(owner=SimpleNamespace(levels=range(subjects)))
    influence = object.__new__(Influence)
    influence.held = np.array([], int)
    jacobian = direct @ directions * shares @ np.linalg.inv(directions)
    influence.equations = SimpleNamespace(jacobian=jacobian, direct=direct, covariances=[owner])
    return np.sort(np.linalg.eigvals(np.linalg.solve(direct, influence.jacobian)).real)


def test_only_the_shares_that_are_lost_in_their_error_are_raised():
    np.testing.assert_allclose(regularised([-0.02, 0.1, 0.5, 0.9], 100), [0.2, 0.2, 0.5, 0.9])
    np.testing.assert_allclose(regularised([0.1, 0.5, 0.9], 10_000), [0.1, 0.5, 0.9])
