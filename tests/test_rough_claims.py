"""Every view on claims with atoms, corners and power tails. One module, since they share compiled solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.catalogue import KEY, Capped
from tests.claims_reference import CASES, DANISH
from tests.contract import check_transformations, unportable
from tests.helpers import INF, WAIT, close, poisson, within_four_errors

A, R, D = ph.aggregate, ph.ruin, ph.dividends
as_users = pytest.mark.as_users
ONE, LIMITED = ph.Empirical([1.0]), ph.layer(ph.exponential(1.0), limit=2.0)
# It goes to the lattices, where the same law as `ph.exponential` has exact methods.
EXPONENTIAL = ph.GeneralizedPareto(0.0, 1.0)
ERLANG = ph.erlang(2, 2.0)
LEVELS = np.array([0.5, 0.9, 0.995])


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[as_users] * ("Gerber" not in name)) for name in CASES]
)
def test_reference_values(name):
    model, rows = CASES[name]
    for function, arguments, keywords, value in rows:
        got = function(model, *arguments, **keywords)
        if function is D.optimal_barrier:
            close(got.barrier, value[0], 1e-3)
            close(got.value, value[1], 1e-5)
        elif function is A.stop_loss:
            close(got, value, 0, 1e-6 * A.mean(model, **keywords))
        else:
            close(got, value, *((1e-5, 0) if function in (A.quantile, A.tvar, D.value) else (0, 1e-6)))


@as_users
@pytest.mark.parametrize("count", [0.01, 4.0, 1e4, 1e6])
def test_constant_claims_give_the_poisson_law_with_its_atoms(count):
    model, x = poisson(count, ONE), stats.poisson.ppf(LEVELS, count)
    close(A.quantile(model, LEVELS, t=1.0), x, 0)
    close(A.cdf(model, [x, x - 1e-6 * np.sqrt(count)], t=1.0), stats.poisson.cdf([x, x - 1], count), 0, 1e-9)


@as_users
def test_atoms_with_no_common_unit_keep_their_places():
    model = poisson(3.0, ph.Empirical([1.0, np.sqrt(2)], [2, 1]))
    first, second = np.meshgrid(np.arange(30), np.arange(30))
    order = np.argsort((first + np.sqrt(2) * second).ravel())
    atoms = (first + np.sqrt(2) * second).ravel()[order]
    cdf = np.cumsum((stats.poisson.pmf(first, 2) * stats.poisson.pmf(second, 1)).ravel()[order])
    places = np.searchsorted(cdf, LEVELS)
    close(A.quantile(model, LEVELS, t=1.0), atoms[places], 1e-9)
    close(A.cdf(model, atoms[places], t=1.0), cdf[places], 0, 1e-8)


@as_users
@pytest.mark.parametrize(
    ("wait", "t", "delta"),
    [
        (ph.exponential(1e6), 1, 0),
        (ph.exponential(0.01), 1, 0.05),
        pytest.param(ph.exponential(3.0), INF, 1, marks=pytest.mark.exhaustive),
        (ERLANG, 1e5, 0),
        (WAIT, 3, -0.2),
        pytest.param(ph.hyperexponential([0.3, 0.7], [1000.0, 3.0]), 2, 0.1, marks=pytest.mark.exhaustive),
    ],
)
def test_the_lattice_agrees_with_the_series(wait, t, delta):
    rough, smooth = (ph.CompoundRenewal(wait, claims) for claims in (EXPONENTIAL, ph.exponential(1.0)))
    x = A.quantile(smooth, LEVELS, t=t, delta=delta)
    close(A.quantile(rough, LEVELS, t=t, delta=delta), x, 1e-5)
    for measure, rtol, atol in ((A.sf, 0, 1e-6), (A.pdf, 1e-4, 0), (A.stop_loss, 0, 1e-6 * x[-1])):
        close(measure(rough, x, t=t, delta=delta), measure(smooth, x, t=t, delta=delta), rtol, atol)


@as_users
def test_claims_of_zero_are_no_claims():
    model, thinned = poisson(2 * np.e, ph.layer(ph.exponential(1.0), 1.0)), poisson(2.0, ph.exponential(1.0))
    close(A.atom(model, t=[0.0, 1.0, INF], delta=0.1), [1, np.exp(-2), 0])
    close(A.pdf(model, [0.0, 1e-300, 2.0], t=1.0), [0.270671, 0.270671, 0.178751], 1e-5)
    close(
        R.probability(model, [0.0, 1e-9, 3.0], premium=2.5), 0.8 * np.exp(-0.2 * np.array([0, 1e-9, 3])), 1e-9
    )
    terms = {"premium": 2.5, "delta": 0.05}
    close(D.value(model, 1.0, 4.0, **terms), D.value(thinned, 1.0, 4.0, **terms), 1e-8)
    nothing = poisson(2.0, ph.layer(ph.Uniform(0.0, 1.0), 2.0, 1.0))
    close(A.tvar(nothing, LEVELS, t=1.0), 0, 0)


@as_users
def test_nearly_constant_smooth_claims():
    """Given n claims, the total is gamma with n times the shape."""
    shape, counts = 1e8, np.arange(1, 40)[:, None]

    def cdf(x):
        return np.exp(-4) + stats.poisson.pmf(counts[:, 0], 4) @ stats.gamma.cdf(
            x, counts * shape, scale=1 / shape
        )

    model = poisson(4.0, ph.Gamma(shape, shape))
    x = np.asarray(A.quantile(model, LEVELS, t=1.0))
    assert np.all((cdf(x * (1 - 1e-5)) < LEVELS) & (cdf(x * (1 + 1e-5)) > LEVELS))
    close(jax.jit(lambda m: A.cdf(m, 3.5, t=1.0))(model), cdf(3.5)[0], 0, 1e-6)
    # With claims of 1 at rate 1, survival from u below 1 is (1 - 1 / c) exp(u / c).
    close(R.probability(poisson(1.0, model.claims), 0.5, premium=1.25), 1 - 0.2 * np.exp(0.4), 0, 1e-6)


class Unstated(ph.Law):
    """Its density halves at 1."""

    def __init__(self, rate):
        self.rate = rate

    def logsf(self, x):
        return -self.rate * jnp.where(x < 1, x, (1 + x) / 2)

    def logpdf(self, x):
        return jnp.log(self.rate * jnp.where(x < 1, 1, 1 / 2)) + self.logsf(x)


@as_users
def test_a_users_law_is_right_or_says_what_to_state():
    stated, built_in = poisson(3.0, Capped(2.0)), poisson(3.0, LIMITED)
    close(A.quantile(stated, LEVELS, t=1.0), A.quantile(built_in, LEVELS, t=1.0), 1e-7)
    spliced = ph.splice(ph.exponential(1.0), ph.exponential(0.5), 1.0, np.exp(-1))
    close(
        A.sf(poisson(3.0, Unstated(1.0)), [0.7, 4.0], t=1.0),
        A.sf(poisson(3.0, spliced), [0.7, 4.0], t=1.0),
        0,
        1e-7,
    )

    class Hidden(ph.Law):
        def pdf(self, x):
            return jnp.exp(-x) / 2

        def sf(self, x):
            return (jnp.exp(-x) + (x < 1.5)) / 2

    with pytest.warns(ph.AccuracyWarning, match="define outline"):
        assert np.isnan(R.probability(poisson(1.0, Hidden()), 1.0, premium=2.0))


@as_users
@pytest.mark.exhaustive
def test_gradients_follow_an_atom_that_moves():
    def measure(function, terms):
        return function(poisson(100.0, ph.layer(ph.Pareto(1.5, 1.0), *terms)), np.array([0.9, 0.96]), t=1.0)

    point = np.array([50.0, 50.0])
    slopes = [
        (measure(A.tvar, point + step) - measure(A.tvar, point - step)) / 2e-2 for step in 1e-2 * np.eye(2)
    ]
    close(jax.jacrev(lambda terms: measure(A.tvar, terms))(point), np.transpose(slopes), 1e-4)
    # The VaR at 96% is the limit.
    close(jax.jacfwd(lambda terms: measure(A.quantile, terms)[1])(point), [0, 1], 0, 1e-6)


def layer_of(terms):
    return ph.layer(ph.Pareto(2.5, 0.2), *terms)


@pytest.mark.exhaustive
@as_users
def test_the_slope_in_the_interest_at_none():
    """The value needs one slice of time there, and the slope many."""
    rough, smooth = (ph.CompoundRenewal(ERLANG, claims) for claims in (EXPONENTIAL, ph.exponential(1.0)))
    expected = [A.quantile(smooth, 0.9, t=2.0, delta=delta) for delta in (-1e-5, 1e-5)]
    close(
        jax.grad(lambda delta: A.quantile(rough, 0.9, t=2.0, delta=delta))(0.0),
        np.diff(expected)[0] / 2e-5,
        1e-5,
    )


@pytest.mark.exhaustive
@as_users
def test_the_lattice_under_jit_and_vmap():
    def var(terms):
        return A.quantile(poisson(20.0, layer_of(terms)), LEVELS, t=1.0)

    terms = np.array([[0.3, 1.0], [1.0, 0.5], [-1.0, 1.0]])
    traced = jax.jit(jax.vmap(var)).trace(terms)
    assert not unportable(traced.lower(lowering_platforms=("cuda",)))
    values = traced.lower().compile()(terms)
    close(values[:2], [var(row) for row in terms[:2]], 1e-9)
    assert np.isnan(values[2]).all()


@pytest.mark.exhaustive
def test_dividends_compose_with_every_transformation():
    def value(given):
        terms, x = given
        return D.value(poisson(1.0, layer_of(terms)), x / 2, 2.4 * x, premium=x / 4, delta=x / 50)

    check_transformations(value, (np.array([0.1, 0.8]), 0.7), rtol=1e-5)


@as_users
@pytest.mark.parametrize("horizon", [1e-3, 5.0, 2000.0])
def test_ruin_by_a_horizon_agrees_with_the_matrices(horizon):
    rough, smooth = (ph.CompoundRenewal(ERLANG, claims) for claims in (EXPONENTIAL, ph.exponential(1.0)))
    close(
        R.probability(rough, 3.0, horizon, premium=1.1),
        R.probability(smooth, 3.0, horizon, premium=1.1),
        0,
        1e-6,
    )


@as_users
def test_ruin_on_and_beside_a_corner():
    """For claims of 1 at rate 1, survival is a finite sum."""
    u, k = np.array([0.999, 1, 1.001, 2, 7.5]), np.arange(8)[:, None]
    terms = np.where(
        k <= u, ((k - u) / 1.3) ** k / np.cumprod(np.maximum(k, 1), 0) * np.exp((u - k) / 1.3), 0
    )
    close(R.probability(poisson(1.0, ONE), u, premium=1.3), 1 - (1 - 1 / 1.3) * terms.sum(0), 0, 1e-6)


@as_users
def test_capital_for_the_danish_claims_as_observed():
    model = poisson(197.0, ph.Empirical(DANISH))
    close(R.probability(model, R.required_capital(model, 0.005, premium=800.0), premium=800.0), 0.005, 1e-6)


def squared_deficit(surplus, deficit):
    return surplus * deficit**2


@as_users
def test_gerber_shiu_takes_the_atoms_and_the_density():
    """From zero, undiscounted, the surplus x and the claim have the density rate / premium on x < claim."""
    for claims in (LIMITED, ph.Pareto(6.5, 0.5)):
        got = R.gerber_shiu(poisson(1.0, claims), 0.0, 0.0, squared_deficit, premium=1.25)
        close(got, claims.moment(4) / 12 / 1.25, 1e-6)


@as_users
def test_shot_noise_agrees_with_simulation():
    model, when = poisson(2.0, LIMITED), {"t": 3.0, "decay": 0.7, "initial": 1.0}
    x = ph.shot_noise.quantile(model, LEVELS, **when)
    within_four_errors(ph.shot_noise.sample(model, KEY, (100_000,), **when)[:, None] <= x[None], LEVELS)


def test_a_limit_gives_a_heavy_tail_an_adjustment_coefficient():
    with pytest.raises(ValueError, match="the tail is heavy"):
        R.adjustment_coefficient(poisson(1.0, ph.layer(ph.Pareto(2.0, 1.0), 1.0)), premium=2.0)
    # Every loss exhausts this layer, so the claims are 1.
    found = R.adjustment_coefficient(poisson(1.0, ph.layer(ph.Pareto(2.0, 1.0), limit=1.0)), premium=2.0)
    close(np.expm1(found), 2 * found)
    assert found > 1


def test_a_forced_rule_is_refused():
    with pytest.raises(ValueError, match="method must be 'auto'"):
        A.sf(poisson(1.0, ph.Uniform(1.0, 3.0)), 1.5, t=1.0, method="euler")


@pytest.mark.thorough
def test_waits_with_atoms_give_no_midpoint_of_a_jump():
    with pytest.warns(ph.AccuracyWarning, match="have atoms"):
        assert np.isnan(A.mean(ph.CompoundRenewal(ph.Empirical([1.0, 2.0]), ONE), t=2.0))


@as_users
def test_the_distribution_plot_shows_atoms():
    ax = ph.plot.loss_distribution(CASES["aggregate: high layer: the VaR is an atom"][0], t=1.0)
    atoms, masses = ax.figure.axes[1].lines[0].get_data()
    close(atoms, [0, 50, 100], 0)
    close(masses, np.exp(-100 / 50**1.5) * 0.1 ** np.arange(3) / [1, 1, 2], 1e-4)


@as_users
def test_short_lattices_leave_what_they_cannot_settle():
    """Paired with their levels, the horizons go side by side. The rarest level needs a longer lattice."""
    t, p = np.geomspace(0.05, 50, 40), np.resize([0.5, 0.99, 0.999999, 0.0], 40)
    exact = A.quantile(poisson(3.0, ph.exponential(1.0)), p, t=t, delta=0.1)
    close(A.quantile(poisson(3.0, EXPONENTIAL), p, t=t, delta=0.1), exact, 1e-5)
