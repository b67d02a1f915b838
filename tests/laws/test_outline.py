"""A law states its support, atoms, corners and tail, and solvers see it through `Formulas` alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax.laws.formulas import Formulas
from phjax.laws.outline import Tail, mass_at
from tests.catalogue import LAWS, Rayleigh
from tests.helpers import close


class Flat(ph.Law):
    """Its formulas hold on its support alone."""

    def __init__(self, low, high):
        self.low, self.high = low, high

    def pdf(self, x):
        return jnp.ones_like(x) / (self.high - self.low)

    def cdf(self, x):
        return (x - self.low) / (self.high - self.low)

    def quantile(self, p):
        return self.low + p * (self.high - self.low)

    def outline(self):
        return ph.Outline(self.low, self.high)


def test_a_stated_support_gives_the_values_outside():
    law, x = Flat(2.0, 6.0), np.array([0.0, 1.9, 3.0, 6.0, 50.0])
    close(law.pdf(x), [0, 0, 0.25, 0, 0])
    close(law.sf(x), [1, 1, 0.75, 0, 0])
    close(law.quantile([0, 0.5, 1]), [2, 4, 6])
    close(jax.grad(lambda high: Flat(2.0, high).quantile(1.0))(6.0), 1)


@pytest.mark.thorough
def test_a_stated_outline_gives_the_transform_without_a_contour():
    s = np.array([1j, 0.1 + 300j])
    close(Flat(2.0, 6.0).laplace(s), (np.exp(-2 * s) - np.exp(-6 * s)) / (4 * s))


def test_a_users_method_of_a_newer_name_is_left_alone():
    class Older(Rayleigh):
        def tvar(self, level, digits):
            return round(level, digits)

    assert Older(1.0).tvar(99.54, 1) == 99.5


def test_atoms_and_tails_of_the_built_in_laws():
    outline = Formulas(ph.PhaseType([0.75], [[-1.0]])).outline
    close([mass_at(outline, 0.0), mass_at(outline, 1.0)], [0.25, 0])
    for name, law in LAWS.items():
        tail = Formulas(law).tail
        if tail in (Tail.LIGHT, Tail.HEAVY):
            assert np.isfinite(law.mgf(1e-3)) == (tail is Tail.LIGHT), name


def test_a_users_methods_may_call_each_other_and_their_parents():
    class Doubled(Rayleigh):
        def logsf(self, x):
            return super().logsf(x / 2)

        def logpdf(self, x):
            return jnp.log(x / (2 * self.scale) ** 2) + self.logsf(x)

    before = len(Rayleigh.__subclasses__())
    close(Doubled(1.0).laplace(0.3 + 1j), Rayleigh(2.0).laplace(0.3 + 1j))
    assert len(Rayleigh.__subclasses__()) == before
    assert not Doubled.__subclasses__()
