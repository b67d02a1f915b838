"""Many horizons from a few: what is smooth is spared its solves, and what is not is still right."""

import numpy as np
import pytest

from phjax._core.interpolation import Allowed, Interpolation
from tests.helpers import close

TIMES = np.random.default_rng(0).permutation(np.append(np.geomspace(0.01, 100, 997), [0, 1, np.inf]))


def interpolated(function, allowed, t=TIMES, any_shape=True, **others):
    """The values, and the horizons of each call."""
    calls, rule = [], Interpolation("t", lambda _: allowed)

    def call(arguments):
        calls.append(arguments["t"])
        return function(**arguments)

    assert rule.applies(others | {"t": t})
    return rule.run(call, others | {"t": t}, any_shape=any_shape), calls


def saturating(t, rate=1.0):
    return np.sqrt(-np.expm1(-rate * t))


@pytest.mark.parametrize("any_shape", [True, False])
def test_a_smooth_result_takes_few_solves(any_shape):
    t, rate = TIMES.reshape(10, 1, 100), np.array([[[[0.1], [2.0]]], [[[1.0], [3.0]]]])
    values, calls = interpolated(saturating, Allowed(1e-6), t, any_shape, rate=rate)
    close(values, saturating(t, rate), 1e-7)
    assert sum(map(len, calls)) < 200
    assert any_shape or len({call.shape for call in calls}) == 1


@pytest.mark.parametrize("is_probability", [True, False])
@pytest.mark.parametrize(
    "feature",
    [lambda y: y > 0, lambda y: np.clip(y, 0, 1), lambda y: np.floor(np.clip(30 * y, 0, 300)), np.tanh],
    ids=["jump", "corners", "stairs", "swell"],
)
def test_no_feature_slips_through(feature, is_probability):
    rng = np.random.default_rng(1)
    for height, place, width in 10 ** rng.uniform([-8, -2, -2], [-3.5, 2, 0], (200, 3)):

        def function(t, height=height, place=place, width=width):
            return saturating(t) / 2 * (1 + height * feature(np.log(t / place + 1e-300) / width))

        values = interpolated(function, Allowed(1e-6, is_probability))[0]
        close(values, function(TIMES), *((0, 5e-7) if is_probability else (5e-7, 0)))


def test_constants_stay_exact_and_nan_stays_put():
    def function(t, level):
        return np.where((t > 3) & (t < 4) & (level == 50), np.nan, level)

    level = np.array([[0.0], [0.1], [50.0], [np.inf]])
    values = interpolated(function, Allowed(1e-6), level=level)[0]
    np.testing.assert_array_equal(values, function(TIMES, level))


def test_noise_costs_little_more_than_the_cells_alone():
    values, calls = interpolated(lambda t: 2 + np.sin(1e6 * np.minimum(t, 200)), Allowed(1e-6))
    close(values, 2 + np.sin(1e6 * np.minimum(TIMES, 200)))
    assert sum(map(len, calls)) < 1.6 * len(TIMES)


@pytest.mark.parametrize("t", [np.zeros(40), np.full(40, 2.0), 1 + np.arange(40) * 2.0**-52])
def test_horizons_that_hardly_differ(t):
    close(interpolated(saturating, Allowed(1e-6), t)[0], saturating(t))


@pytest.mark.parametrize("other", [TIMES, np.zeros((0, 1))], ids=["paired", "empty"])
def test_horizons_must_have_an_axis_of_their_own(other):
    assert not Interpolation("t", lambda _: Allowed(1e-6)).applies({"t": TIMES, "x": other})
