"""`simulate` from a given state."""

import numpy as np
import pytest
import torch

import torchsej as sej
from tests.own_models import LINEAR, Linear
from tests.quadrature import CASES, assert_means, repeated


def test_each_series_starts_from_its_own_state():
    p, variance = CASES["garch"], torch.linspace(1e-4, 9e-4, 5, dtype=torch.float64)
    paths = sej.simulate(sej.get_model("garch"), p, 2, state={"variance": variance}, seed=0)
    expected = p["omega"] + p["alpha"] * (paths.returns[:, 0] - p["mu"]) ** 2 + p["beta"] * variance
    torch.testing.assert_close(paths.states["variance"][:, 0], expected)


@pytest.mark.parametrize("start", [[3.0, -2.0], np.tile([3.0, -2.0], (4000, 1))], ids=["one", "each"])
def test_a_vector_state(start):
    params = LINEAR | {"decay": [0.7] * 4000}
    paths = sej.simulate(Linear(), params, 1, state={"x": start}, covariates=[[1.0]], seed=0)
    assert_means(paths.returns[:, 0], 0.7 * np.array([2.4, -2.2]) + 0.4)


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"varience": 1e-4}, "variance"),
        ({"variance": -1e-4}, "between 0 and inf"),
        ({"variance": float("nan")}, "finite"),
        ({"variance": [1e-4] * 3}, "share one length"),
        ({"variance": [[1e-4]]}, r"a number or have shape \[N\]"),
        (1e-4, "as a dict does"),
    ],
)
def test_a_wrong_state_is_refused(state, words):
    with pytest.raises(ValueError, match=words):
        sej.simulate(sej.get_model("garch"), repeated(CASES["garch"], 2), 2, state=state)
