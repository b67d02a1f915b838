import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import phjax as ph
from tests.helpers import close

both = pytest.mark.parametrize(
    ("invert", "tolerance"),
    [(ph.inversion.talbot, 1e-11), (ph.inversion.euler, 1e-9)],
    ids=["talbot", "euler"],
)


@both
def test_array_valued_transforms_at_any_array_of_times(invert, tolerance):
    t = np.array([[1e-6, 0.1], [1.0, 50.0]])
    got = invert(lambda s: jnp.array([1 / (s + 1), 1 / s**2, 1 / (jnp.sqrt(s) * (jnp.sqrt(s) + 1))]), t)
    close(got, np.stack([np.exp(-t), t, special.erfcx(np.sqrt(t))], axis=-1), tolerance, tolerance)


@both
def test_time_zero_is_the_limit_from_the_right(invert, tolerance):
    close(invert(lambda s: jnp.array([3 / (s + 1), 1 / s**2]), 0.0), [3, 0], tolerance, 1e-50)
    with pytest.warns(ph.AccuracyWarning):
        assert np.isnan(invert(lambda s: 1 / jnp.sqrt(s), 0.0))


@both
def test_derivative_in_a_parameter_of_the_transform(invert, tolerance):
    close(jax.grad(lambda a: invert(lambda s: 1 / (s + a), 2.0))(0.5), -2 * np.exp(-1), 10 * tolerance)


def test_a_delay_defeats_talbot_before_it_and_euler_near_it():
    def delayed(s):
        return jnp.exp(-s) / (s + 1) ** 6

    with pytest.warns(ph.AccuracyWarning, match="try euler"):
        assert np.isnan(ph.inversion.talbot(delayed, 0.5))
    close(ph.inversion.euler(delayed, [0.2, 5.0], terms=60), [0, 4**5 * np.exp(-4) / 120], 1e-8, 1e-9)
    with pytest.warns(ph.AccuracyWarning, match="more terms"):
        assert np.isnan(ph.inversion.euler(lambda s: jnp.exp(-s) / s, 1.05))


@pytest.mark.parametrize(
    ("invert", "terms", "seen"),
    [(ph.inversion.talbot, 20, 40), (ph.inversion.euler, 16, 1.8 * 16), (ph.inversion.euler, 64, 1.8 * 64)],
)
def test_no_oscillation_within_the_stated_limit_is_missed(invert, terms, seen):
    t = 2 * np.pi * np.linspace(0.1, seen, 2000)
    with pytest.warns(ph.AccuracyWarning):
        found = invert(lambda s: 1 / s + 1 / (s * s + 1), t, terms=terms)
    assert np.nanmax(abs(found - 1 - np.sin(t))) < 1e-5


def test_oscillation_needs_more_terms():
    def sine(s):
        return 1 / (s * s + 1)

    for invert, t in ((ph.inversion.talbot, [25.0, 100.0]), (ph.inversion.euler, [70.0, 130.0])):
        with pytest.warns(ph.AccuracyWarning):
            assert np.isnan(invert(sine, t)).all()
    close(ph.inversion.euler(sine, 130.0, terms=80), np.sin(130), atol=1e-8)
