"""The search for the main peak, on functions whose peaks are known."""

import numpy as np
import pytest

from torchsej.inference.methods.exact_peak import PeakSearch
from torchsej.inference.methods.newton import Region

DRAWS = np.random.default_rng(0).normal(size=(1024, 2))
RIDGE = 1e4 * np.array([[1, 0.99], [0.99, 1]])


def found(heights, low=(-np.inf, -np.inf), mixture=False):
    search = PeakSearch(heights, heights, Region(np.array(low), np.full(2, np.inf), np.ones(2)), 40)
    *_, top = search.from_prior(DRAWS, mixture=mixture)
    assert top.settled
    return search.basis @ top.point, top


def bowl(z, centre, curvature):
    return -np.einsum("nd,de,ne->n", z - centre, curvature, z - centre) / 2


def test_a_ridge_has_its_peak_and_curvature():
    point, top = found(lambda z: bowl(z, [0.3, -0.2], RIDGE))
    np.testing.assert_allclose(point, [0.3, -0.2], atol=1e-5)
    np.testing.assert_allclose(top.curvature, RIDGE, rtol=1e-4)


def test_a_peak_beyond_the_box_is_met_on_its_side():
    point, _ = found(lambda z: bowl(z, [-0.5, 0.0], RIDGE), low=(0, -np.inf))
    np.testing.assert_allclose(point, [0, -0.495], atol=1e-5)


def test_a_climb_slides_along_a_joint_condition():
    point, _ = found(lambda z: np.where(z @ [1, 2] < 1, bowl(z, [1, 1], 100 * np.eye(2)), -np.inf))
    np.testing.assert_allclose(point, [0.6, 0.2], atol=1e-4)


def test_a_narrow_peak_is_found_beside_a_wide_one_that_has_the_best_draw():
    def heights(z):
        return np.maximum(bowl(z, [-1, 0], 30 * np.eye(2)), 1 + bowl(z, [1, 0.5], 120 * np.eye(2)))

    assert DRAWS[heights(DRAWS[:64]).argmax(), 0] < 0
    np.testing.assert_allclose(found(heights)[0], [1, 0.5], atol=1e-4)


def test_a_function_that_is_nowhere_finite_is_refused():
    with pytest.raises(ValueError, match="Every start gives the series zero likelihood"):
        found(lambda z: np.full(len(z), -np.inf))
