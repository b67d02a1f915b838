"""A NaN on the way stays NaN, and its warning names it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax.models.base import any_model, steady_model
from tests import catalogue
from tests.catalogue import BUILDERS, COMPOSED, FUNCTIONS, KEY
from tests.contract import flat_result
from tests.helpers import CLAIMS, INF, MODEL, WAIT, close, poisson

pytestmark = pytest.mark.thorough

PARTS = ["mean", "third moment", "Laplace transform", "density", "survival function", "quantile", "sampler"]


class Flawed(ph.Law):
    """The gamma law of shape 2 and mean 1, with NaN in the parts that `flaws` marks."""

    def __init__(self, flaws):
        self.flaws = flaws

    def unless(self, part, value):
        return value * jnp.where(self.flaws[PARTS.index(part)] > 0, jnp.nan, 1)

    def logpdf(self, x):
        return self.unless("density", jnp.log(4 * x) - 2 * x)

    def logsf(self, x):
        return self.unless("survival function", jnp.log1p(2 * x) - 2 * x)

    def laplace(self, s):
        return self.unless("Laplace transform", (1 + s / 2) ** -2)

    def mgf(self, s):
        return self.unless("Laplace transform", jnp.where(s < 2, (1 - s / 2) ** -2, jnp.inf))

    def moment(self, k):
        value = self.unless("mean", np.prod(np.arange(2, k + 2) / 2))
        return self.unless("third moment", value) if k >= 3 else value

    def quantile(self, p):
        return self.unless("quantile", ph.Law.quantile.formula(self, p))

    def sample(self, key, shape=()):
        return self.unless("sampler", jax.random.exponential(key, (2, *shape)).mean(0))


class Pareto(ph.Law):
    """Its corner at 1 defeats the quadratures."""

    def __init__(self, a):
        self.a = a

    def logpdf(self, x):
        return jnp.where(x >= 1, jnp.log(self.a) - (self.a + 1) * jnp.log(x), -jnp.inf)

    def logsf(self, x):
        return jnp.where(x >= 1, -self.a * jnp.log(x), 0.0)


def models(name, role, law):
    wait = ph.exponential(1.0) if name == "ruin.scale_function" else WAIT
    return ph.CompoundRenewal(wait, law) if role == "claims" else ph.CompoundRenewal(law, CLAIMS).stationary()


def takes_any_waits(name):
    return (
        FUNCTIONS[name].rules["model"] in (any_model, steady_model)
        or name.startswith("renewal")
        or name in ("ruin.adjustment_coefficient", "shot_noise.var_monte_carlo")
    )


VIEWS = [
    name
    for name in FUNCTIONS
    if "model" in catalogue.arguments_of(name) and name not in {"ruin.deficit", *BUILDERS, *COMPOSED}
]
WALK = [(name, "claims") for name in VIEWS] + [(name, "wait") for name in VIEWS if takes_any_waits(name)]
# Arguments at which a view takes a short cut: no loading, no discount, no end.
EDGES = {"premium": [[2.5], [0.5]], "delta": [0.1, 0.0], "horizon": INF}


def at_the_edges(name):
    arguments = catalogue.arguments_of(name)
    if name.startswith("ruin.") and name != "ruin.simulate":
        return arguments | {key: value for key, value in EDGES.items() if key in arguments}
    return arguments


@pytest.mark.parametrize(
    ("name", "role"),
    [pytest.param(*case, marks=[pytest.mark.exhaustive] * ("optimal_retention" in case[0])) for case in WALK],
)
def test_a_flawed_law_gives_the_right_value_or_nan_with_the_cause(name, role):
    def outcome(flaws):
        return np.asarray(
            flat_result(
                catalogue.call(name, at_the_edges(name) | {"model": models(name, role, Flawed(flaws))})
            )
        )

    right = outcome(np.zeros(len(PARTS)))
    assert not np.isnan(right).any()
    for part, flaws in zip(PARTS, np.eye(len(PARTS)), strict=True):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                got = outcome(flaws)
            except ValueError:
                assert name in ("ruin.adjustment_coefficient", "reinsurance.optimal_retention")
                continue
        lost = np.isnan(got)
        np.testing.assert_allclose(got[~lost], right[~lost], 1e-6, 1e-12, err_msg=part)
        assert [
            f"The {part} of Flawed ({role}) is NaN" in str(w.message) for w in seen if name in str(w.message)
        ] == [True] * int(lost.any()), part


def test_an_unstated_corner_gives_the_right_ruin_and_a_mean_that_says_why_not():
    close(ph.ruin.probability(poisson(10, Pareto(2.5)), 0.0, premium=1000.0), 10 * (2.5 / 1.5) / 1000, 1e-8)
    with pytest.warns(ph.AccuracyWarning, match="mean of Pareto is NaN.*define outline"):
        assert np.isnan(Pareto(2.5).mean())


class Cut(catalogue.Rayleigh):
    """Its formulas are NaN between `start` and `end`."""

    def __init__(self, start, end=INF):
        self.scale, self.start, self.end = 1.0, start, end

    def logsf(self, x):
        return jnp.where((x.real > self.start) & (x.real < self.end), jnp.nan, -(x**2) / 2)

    def quantile(self, p):
        return jnp.sqrt(-2 * jnp.log1p(-p))


def test_quadratures_drop_a_nan_only_where_nothing_is_left():
    sound, far = catalogue.Rayleigh(1.0), Cut(30.0)
    close([far.mean(), far.laplace(0.5)], [sound.mean(), sound.laplace(0.5)])
    for law in (Cut(0.7), Cut(5.0), Cut(5.0, 6.0), Cut(0.0)):
        with pytest.warns(ph.AccuracyWarning, match="Cut is NaN"):
            assert np.isnan([law.mean(), law.laplace(0.01)]).all()


def test_a_jump_that_the_turned_contour_would_miss():
    class Flat(ph.Law):
        def pdf(self, x):
            return jnp.where(x < 2, 0.5, 0.0)

        def cdf(self, x):
            return jnp.minimum(x / 2, 1)

    with pytest.warns(ph.AccuracyWarning, match="transform of Flat is NaN.*define outline.*define laplace"):
        assert np.isnan(Flat().laplace(1 + 30j))


def test_a_capped_law_has_no_infinite_mean():
    class Capped(catalogue.Rayleigh):
        def logsf(self, x):
            return jnp.where(x < 9, -0.7 * jnp.log1p(x), -jnp.inf)

    with pytest.warns(ph.AccuracyWarning, match="Capped is NaN"):
        assert np.isnan(Capped(1.0).mean())


def test_a_function_that_is_nan_is_named():
    with pytest.warns(ph.AccuracyWarning, match=r"cost\(1\) is NaN itself"):
        assert np.isnan(ph.ruin.running_cost(MODEL, 1.0, 0.1, lambda x: jnp.log(x - 2), premium=1.4))


def test_a_normal_law_that_is_nan_already():
    with pytest.warns(ph.AccuracyWarning, match="mean of Pareto"):
        normal = ph.aggregate.normal_approximation(poisson(1, Pareto(2.5)), t=1.0)
    with pytest.warns(ph.AccuracyWarning, match="NaN already"):
        assert np.isnan(normal.cdf(1.0))


def test_the_error_after_a_gradient_step_names_the_remedy():
    slopes = jax.grad(lambda model: ph.ruin.probability(model, 1.0, premium=1.4))(MODEL)
    stepped = jax.tree.map(lambda value, slope: value - 5 * slope, MODEL, slopes)
    for call in (
        lambda: ph.ruin.probability(stepped, 1.0, premium=1.4),
        lambda: ph.ruin.simulate(stepped, KEY, (2,), 1, 1, premium=2),
    ):
        with pytest.raises(ValueError, match=r"(?s)inadmissible.*phjax\.from_parameters"):
            call()
