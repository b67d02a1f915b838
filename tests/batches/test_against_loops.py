"""A batch gives what the loop over its elements gives, in every function that takes a law or a model."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.catalogue import (
    FUNCTIONS,
    KEY,
    LAWS,
    ROUGH_LAWS,
    SIMULATIONS,
    Capped,
    Rayleigh,
    arguments_of,
    call,
)
from tests.helpers import CLAIMS, WAIT, close

BATCHES = ("model", "portfolio", "law", "laws", "body", "tail", "count", "thing")
POINTS = ("x", "u", "p", "s", "retention", "t", "b")
# A pool ends a batch, and scenarios hold their draws on a last axis. Each has tests of its own.
_APART = {"pool", "aggregate.scenarios", "reinsurance.scenarios"}
TAKING_BATCHES = [
    name for name in FUNCTIONS if arguments_of(name).keys() & set(BATCHES) and name not in _APART
]
FACTORS = (1.0, 1.15)
SAME = {"rtol": 1e-9, "atol": 1e-13}


def varied(item, factor):
    """Another law or model of the same form, built without any batch."""
    if isinstance(item, tuple):
        return tuple(varied(one, factor) for one in item)
    if isinstance(item, ph.Portfolio):
        return ph.Portfolio({name: varied(line, factor) for name, line in item.lines.items()})
    if isinstance(item, ph.CompoundRenewal):
        return ph.CompoundRenewal(varied(item.wait, factor**2), varied(item.claims, factor))
    if isinstance(item, ph.DiscretePhaseType):
        return ph.DiscretePhaseType(item.alpha, np.asarray(item.P) / factor)
    return ph.scale(item, factor)


def stacked(results, shape=None):
    def stack(*leaves):
        return np.stack(leaves).reshape((shape or (len(leaves),)) + np.shape(leaves[0]))

    return jax.tree.map(stack, *results)


def agree(got, expected, **tolerance):
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert one.shape == other.shape
        close(one, other, **tolerance or SAME)


def walk(name, run):
    given = arguments_of(name)
    rows = [{key: varied(given[key], f) for key in BATCHES if key in given} for f in FACTORS]
    point = next((key for key in POINTS if key in given), None)
    shape, loop = None, None
    if name in SIMULATIONS:
        keys = jax.random.split(KEY, len(rows))
        loop = stacked([call(name, given | row | {"key": key}) for row, key in zip(rows, keys, strict=True)])
        loop = jax.tree.map(np.transpose, loop)
    elif point is not None:
        given[point], shape = given[point] * np.array([0.9, 1.0, 0.95]), (2, 1)
    expected = stacked([call(name, given | row) for row in rows]) if loop is None else loop
    agree(run(name, given, stacked(rows, shape)), expected)


def plainly(name, given, batches):
    return call(name, given | batches)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.thorough] * (name in SIMULATIONS or "optimal_ret" in name))
        for name in TAKING_BATCHES
    ],
)
def test_every_function(name):
    walk(name, plainly)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in TAKING_BATCHES if "optimal_ret" not in name])
def test_every_function_under_jit(name):
    walk(name, lambda name, given, batches: jax.jit(functools.partial(plainly, name, given))(batches))


def test_the_walk_covers_the_views():
    assert {name.split(".")[0] for name in TAKING_BATCHES} >= {
        "aggregate", "ruin", "dividends", "shot_noise", "renewal", "reinsurance", "layer", "log_likelihood"
    }  # fmt: skip


D0, D1 = np.array([[-3.0, 1.0], [0.5, -1.0]]), np.array([[2.0, 0.0], [0.0, 0.5]])


def vector(*entries):
    return np.stack(np.broadcast_arrays(*entries), axis=-1)


def matrix(a, fixed):
    return np.asarray(a)[..., None, None] * np.asarray(fixed)


# Each takes two numbers near 1, or two arrays.
LAW_OF = {
    "PhaseType": lambda a, b: ph.PhaseType(vector(a / 2, 1 - a / 2), matrix(b, CLAIMS.T)),
    "exponential": lambda a, b: ph.exponential(a * b),
    "erlang": lambda a, b: ph.erlang(3, a + b),
    "hyperexponential": lambda a, b: ph.hyperexponential(vector(a / 2, 1 - a / 2), vector(b, 3.0)),
    "hypererlang": lambda a, b: ph.hypererlang([0.3, 0.7], [2, 1], vector(a, b)),
    "coxian": lambda a, b: ph.coxian(vector(a, 2.0), vector(b / 2)),
    "from_parameters": lambda a, b: ph.from_parameters(vector(a, 0.5, b, 0.2)),
    "Gamma": ph.Gamma,
    "InverseGaussian": ph.InverseGaussian,
    "FoldedNormal": ph.FoldedNormal,
    "LogNormal": ph.LogNormal,
    "Weibull": ph.Weibull,
    "Lomax": lambda a, b: ph.Lomax(4 * a, b),
    "Burr": lambda a, b: ph.Burr(2 * a, 3.0, b),
    "Beta": lambda a, b: ph.Beta(a, 2.0, 2 * b),
    "MBBEFD": lambda a, b: ph.MBBEFD.swiss_re(a, 2 * b),
    "Uniform": lambda a, b: ph.Uniform(a, 2 * b),
    "Pareto": lambda a, b: ph.Pareto(4 * a, b),
    "GeneralizedPareto": lambda a, b: ph.GeneralizedPareto(a - 1, b),
    "MatrixPareto": lambda a, b: ph.MatrixPareto([0.6, 0.4], matrix(4 * a, CLAIMS.T), b),
    "Empirical": lambda a, b: ph.Empirical(vector(a, 1.0, 0.2), vector(1.0, b, 2.0)),
    "shift": lambda a, b: ph.shift(ph.Gamma(a, 2.0), b),
    "scale": lambda a, b: ph.scale(ph.Weibull(a, 2.0), b),
    "layer": lambda a, b: ph.layer(ph.exponential(a), b, 2.0),
    "truncate": lambda a, b: ph.truncate(ph.LogNormal(0.0, a), upper=3 * b),
    "mixture": lambda a, b: ph.mixture(vector(a / 2, 1 - a / 2), [ph.Gamma(2.0, b), CLAIMS]),
    "splice": lambda a, b: ph.splice(ph.exponential(a), ph.Pareto(4.0, 1.0), 2 * b, 0.1),
    "convolve": lambda a, b: ph.convolve(ph.exponential(a), ph.erlang(2, b)),
    "minimum": lambda a, b: ph.minimum(ph.exponential(a), ph.erlang(2, b)),
    "maximum": lambda a, b: ph.maximum(ph.exponential(a), ph.erlang(2, b)),
    "compound": lambda a, b: ph.compound(ph.DiscretePhaseType([1.0], matrix(a, [[0.5]])), ph.erlang(2, b)),
    "first_wait": lambda a, b: ph.CompoundRenewal(ph.Gamma(2.0, a), CLAIMS).aged(b).first_wait,
    "a user's": lambda a, b: Rayleigh(a * b),
    "a user's with an atom": lambda a, b: Capped(a + b),
}
MODEL_OF = {
    "Poisson": lambda a, b: ph.CompoundPoisson(a, ph.LogNormal(-1.0, b)),
    "mixed": lambda a, b: ph.CompoundPoisson(3.0, ph.exponential(a), mixing=b - 0.9),
    "seasons": lambda a, b: ph.CompoundPoisson(ph.Curve([0, 0.5], vector(a, 2.0), period=b), CLAIMS),
    "aged": lambda a, b: ph.CompoundRenewal(ph.erlang(2, a), CLAIMS).aged(b),
    "stationary": lambda a, b: ph.CompoundRenewal(ph.erlang(2, a), ph.exponential(b)).stationary(),
    "delayed": lambda a, b: ph.CompoundRenewal(WAIT, ph.exponential(a), ph.exponential(b)),
    "Markov": lambda a, b: ph.CompoundMarkov(matrix(a, D0), matrix(a, D1), ph.exponential(b)),
    "marks": lambda a, b: ph.CompoundMarkov(D0, [D1 / 2, D1 / 2], [ph.exponential(a), ph.Gamma(2.0, b)]),
    "portfolio": lambda a, b: ph.Portfolio(
        {"one": ph.CompoundPoisson(a, CLAIMS), "two": ph.CompoundRenewal(WAIT, ph.Gamma(2.0, b))}
    ),
    "ceded": lambda a, b: ph.reinsurance.ceded(ph.CompoundPoisson(3.0, CLAIMS), retention=a, limit=b),
    "retained": lambda a, b: ph.reinsurance.retained(ph.CompoundPoisson(a, CLAIMS), retention=b),
    "tower": lambda a, b: ph.reinsurance.retained(
        ph.CompoundPoisson(a, CLAIMS), [ph.reinsurance.Layer(retention=r, limit=0.5) for r in (2.0, b)]
    ),
    "shared mixing": lambda a, b: ph.Portfolio(
        {"one": ph.CompoundPoisson(a, CLAIMS), "two": ph.CompoundPoisson(1.0, WAIT)}, mixing=b / 4
    ),
    "single loss": lambda a, b: ph.Portfolio({"one": ph.CompoundPoisson(a, CLAIMS), "two": ph.Gamma(2.0, b)}),
    "quota share": lambda a, b: ph.reinsurance.ceded(ph.CompoundPoisson(a, CLAIMS), retention=0, share=b / 2),
}
A, B = np.array([[0.8], [1.2]]), np.array([0.9, 1.1, 1.3])
METHODS = {
    "pdf": 1.3, "logpdf": 1.3, "cdf": 1.3, "sf": 1.3, "logsf": 1.3, "hazard": 0.7, "quantile": 0.9,
    "laplace": 0.4 + 1j, "mgf": -0.3, "limited_mean": 1.3, "stop_loss": 1.3, "tvar": 0.9, "mean_excess": 0.1,
}  # fmt: skip


def elements(build):
    return [build(a, b) for a in A[:, 0] for b in B]


def test_the_laws_cover_the_families():
    assert {*LAWS, *ROUGH_LAWS} - {"Law"} <= set(LAW_OF)


@pytest.mark.parametrize("name", LAW_OF)
def test_every_method_of_every_law(name):
    batch, laws = LAW_OF[name](A, B)[:, ::2], elements(LAW_OF[name])
    laws = [laws[i] for i in (0, 2, 3, 5)]
    assert batch.batch_shape == (2, 2)
    calls = [lambda law: (law.mean(), law.var(), law.moment(3))]
    calls += [lambda law, m=m, x=x: getattr(law, m)(x) for m, x in METHODS.items() if hasattr(ph.Law, m)]
    for one in calls:
        agree(one(batch), stacked(list(map(one, laws)), (2, 2)))


@pytest.mark.parametrize("name", MODEL_OF)
def test_every_kind_of_model(name):
    def results(model):
        return ph.aggregate.mean(model, t=1.5, delta=0.1), ph.aggregate.tvar(model, 0.9, t=1.5)

    batch = MODEL_OF[name](A, B)
    assert batch.batch_shape == (2, 3)
    agree(results(batch), stacked(list(map(results, elements(MODEL_OF[name]))), (2, 3)), rtol=1e-8)


@pytest.mark.parametrize("name", [*(one for one in LAW_OF if "user" not in one), *MODEL_OF])
def test_batches_index_print_save_and_load(name, tmp_path):
    build = (LAW_OF | MODEL_OF)[name]
    batch = build(A, B)
    ph.save(tmp_path / "batch.json", batch)
    loaded = ph.load(tmp_path / "batch.json")
    agree(loaded, batch, rtol=0)
    assert repr(loaded) == repr(batch)
    assert repr(batch).startswith("Batch of shape (2, 3): ")
    assert [len(batch), len(batch[0]), batch[..., None].batch_shape] == [2, 3, (2, 3, 1)]
    assert repr(batch[1, -1]) == repr(loaded[1][2])
    if name != "mixed":  # whose single model leaves out a mixing of zero
        assert repr(batch[1, 2]) == repr(build(1.2, 1.3))


def test_a_curve_of_interest_is_a_batch_too():
    model, values = ph.CompoundPoisson(2.0, CLAIMS), np.array([[0.02, 0.1], [0.05, 0.0]])
    got = ph.aggregate.sf(model, [[1.0], [3.0]], t=2.0, delta=ph.Curve([0, 1], values))
    loop = [ph.aggregate.sf(model, [1.0, 3.0], t=2.0, delta=ph.Curve([0, 1], row)) for row in values]
    close(got, np.transpose(loop))


def test_many_layers_try_a_coarse_lattice_together():
    """With few claims the atoms matter, and those rows are solved again."""
    rates, attachments = np.array([100.0] * 5 + [2.0] * 3), np.linspace(1, 3, 8)

    def var(rate, attachment):
        model = ph.CompoundPoisson(rate, ph.layer(ph.LogNormal(0.0, 1.5), attachment, 5.0))
        return ph.aggregate.quantile(model, np.array([[0.95], [0.99]]), t=1.0)

    close(var(rates, attachments), np.hstack(list(map(var, rates, attachments))), 1e-6)


def test_each_element_gets_the_method_that_its_values_need():
    """The second law is nearly constant, so no Fourier series resolves its total."""
    shapes, counts = np.array([2.0, 1e6]), np.arange(1, 40)[:, None]
    exact = stats.poisson.pmf(counts[:, 0], 1.5) @ stats.gamma.sf(2.5 * shapes, counts * shapes)
    close(ph.aggregate.sf(ph.CompoundPoisson(1.5, ph.Gamma(shapes, shapes)), 2.5, t=1.0), exact, 0, 1e-6)
