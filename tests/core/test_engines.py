"""Small plain calls compile nothing, large and repeated ones do, and the caller may choose."""

import ast
import io
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._core import engines, progress
from tests import catalogue
from tests.catalogue import FUNCTIONS, LAWS, ROUGH_LAWS, SIMULATIONS
from tests.helpers import (
    CLAIMS,
    INF,
    MODEL,
    ROOT,
    STARTS,
    WAIT,
    close,
    compilations,
    mostly_exhaustive,
    poisson,
)

pytestmark = pytest.mark.usefixtures("by_default")

# These take a function of the user's, which JAX compiles alone.
WITH_USERS_CODE = {
    *("inversion.euler", "inversion.talbot", "linalg.dickson_hipp"),
    *("ruin.gerber_shiu", "ruin.running_cost", "reinsurance.optimal_retention"),
}
METHODS = {
    **dict.fromkeys(["pdf", "logpdf", "cdf", "sf", "logsf", "hazard", "limited_mean", "stop_loss"], (0.6,)),
    **dict.fromkeys(["quantile", "tvar", "laplace"], (0.3,)),
    **{"mgf": (-0.5,), "moment": (2,), "mean": (), "var": ()},
}


@pytest.fixture
def _with_nothing_compiled():
    jax.clear_caches()


@pytest.mark.usefixtures("_with_nothing_compiled")
def test_the_record_of_compilations_sees_one():
    with compilations() as names, ph.engine("xla"):
        ph.Gamma(2.0, 1.0).sf(1.0)
    assert "sf" in names


@pytest.mark.parametrize(
    "name", sorted(FUNCTIONS.keys() - SIMULATIONS - {"aggregate.scenarios"} - WITH_USERS_CODE)
)
def test_a_small_call_compiles_nothing_and_is_as_silent_as_jax(name):
    with compilations() as names, np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        result = catalogue.call(name, catalogue.arguments_of(name))
    assert names == []
    assert all(isinstance(leaf, jax.Array) and not leaf.committed for leaf in jax.tree.leaves(result))


@pytest.mark.usefixtures("_with_nothing_compiled")
def test_laws_and_models_are_built_and_asked_without_compiling():
    with compilations() as names:
        plain = [law for name, law in (LAWS | ROUGH_LAWS).items() if name != "Law"]
        gamma, pareto = ph.Gamma(2.0, 1.0), ph.Pareto(2.5, 1.0)
        built = [
            ph.splice(ph.truncate(gamma, 0.1, 9.0), pareto, 2.0, 0.1),
            ph.mixture([0.5, 0.5], [ph.layer(gamma, 0.2, 3.0), ph.shift(CLAIMS, 0.1)]),
        ]
        for law in [*(ph.scale(law, 1.5) for law in plain), *built]:
            for method, arguments in METHODS.items():
                assert isinstance(getattr(law, method)(*arguments), jax.Array)
        models = [
            start(ph.CompoundRenewal(wait, gamma)) for start in STARTS.values() for wait in (WAIT, gamma)
        ]
        seasons = ph.Curve([0.0, 0.5], [1.0, 3.0], period=1.0)
        models += [
            ph.CompoundPoisson(seasons, pareto, mixing=0.1),
            ph.CompoundMarkov([[-2.0, 1.0], [1.0, -4.0]], [[1.0, 0.0], [0.0, 3.0]], gamma),
            ph.reinsurance.retained(ph.CompoundPoisson(2.0, pareto), retention=2.0, limit=3.0, share=0.5),
        ]
        for model in models:
            ph.aggregate.mean(model, t=1.0)
            repr(getattr(model, "first_wait", None))
        lines = {"a": ph.CompoundPoisson(1.0, CLAIMS), "b": poisson(2.0, WAIT)}
        for portfolio in (lines, lines | {"c": MODEL}):
            ph.ruin.probability(ph.Portfolio(portfolio), 1.0, premium=9.0)
        ph.ruin.adjustment_coefficient(poisson(1.0, ph.Weibull(2.0, 1.0)), premium=2.0)
        ph.aggregate.quantile(models[-1], 0.9, t=1.0, delta=ph.Curve.from_spot_rates([1, 2], [0.02, 0.03]))
    assert names == []


@pytest.mark.usefixtures("_with_nothing_compiled")
def test_the_best_retention_compiles_nothing():
    def ruin(net, premium):
        return ph.ruin.probability(net, 10.0, premium=premium)

    with compilations() as names:
        best = ph.reinsurance.optimal_retention(catalogue.OBSERVED, ruin, premium=2.0, loading=0.4)
    assert names == []
    assert all(isinstance(field, jax.Array) for field in best)


class Scattering(ph.Law):
    """The exponential law, written with what JAX's arrays have and NumPy's lack."""

    def __init__(self, rates):
        self.rates = rates

    def logpdf(self, x):
        return jnp.log(self.rates.at[1].get()) + self.logsf(x)

    def logsf(self, x):
        return jax.lax.cond(self.rates[0] > 0, lambda: -self.rates[1] * x, lambda: 0 * x)


@pytest.mark.usefixtures("_with_nothing_compiled")
def test_only_the_users_own_code_is_compiled():
    model = poisson(1.0, Scattering([1.0, 2.0]))
    with compilations() as names:
        var = ph.aggregate.quantile(model, 0.9, t=1.0)
        large = ph.ruin.gerber_shiu(poisson(1.0, ph.exponential(1.0)), 0, 0, lambda _, y: y > 2, premium=1.25)
    counts = np.arange(1, 40)
    close(stats.poisson.pmf(counts, 1) @ stats.gamma.sf(var, counts, scale=0.5), 0.1, 1e-7)
    close(large, 0.8 * np.exp(-2), 1e-6)
    assert set(names) - {"<lambda>"} == {"_on_vector", "_mapped"}
    assert len(names) <= 10


def calls_until_compiled():
    with compilations() as names:
        for count in range(1, 10_000):
            close(ph.erlang(2, 1.0).sf(count / 100), stats.gamma(2).sf(count / 100))
            if "sf" in names:
                return count
    return None


def test_a_repeated_call_is_compiled_after_the_same_count_each_time(monkeypatch):
    counts = []
    for _ in range(2):
        jax.clear_caches()
        monkeypatch.setattr(engines, "_work_done", {})
        counts.append(calls_until_compiled())
    assert 50 < counts[0] == counts[1] < 2000


@pytest.mark.usefixtures("_with_nothing_compiled")
def test_a_large_grid_is_compiled_at_once():
    model, premiums = poisson(1.0, ph.exponential(1.0)), np.linspace(1.1, 3, 20_000)
    with compilations() as names:
        close(ph.ruin.probability(model, 0.0, premium=premiums[:50]), 1 / premiums[:50])
        assert names == []
        close(ph.ruin.probability(model, 0.0, premium=premiums), 1 / premiums)
    assert "probability" in names


@pytest.mark.usefixtures("_with_nothing_compiled")
def test_the_caller_chooses(monkeypatch):
    def compiles(size):
        with compilations() as names:
            close(ph.Gamma(2.0, 1.0).sf(np.ones(size)), 2 / np.e)
        return "sf" in names

    second = jax.devices()[1]
    monkeypatch.setenv("PHJAX_ENGINE", "xla")
    assert compiles(1)
    with ph.engine("numpy"):
        assert not compiles(2**20 + 1)
        with ph.engine("xla"):
            assert compiles(2)
        assert ph.Gamma(2.0, 1.0).sf(jax.device_put(1.0, second)).devices() == {second}
        close(jax.jit(jax.grad(ph.Gamma(2.0, 1.0).sf))(1.0), -1 / np.e)
    with ph.engine("auto"):
        assert not compiles(3)
        assert compiles(2**20 + 1)
        with compilations() as names:
            ph.Gamma(2.0, 1.0).cdf(jax.device_put(1.0, second))
        assert "cdf" in names
    assert compiles(3)


CAPPED = poisson(20.0, ph.layer(ph.LogNormal(0.0, 1.0), limit=6.0))
# A compiled plain call has the host walk over its grid, which neither NumPy nor a traced call does.
WALKS = {
    "rows": lambda: ph.aggregate.tvar(MODEL, [0.5, 0.99], t=[[2.0], [5.0]], delta=[[[0.0]], [[0.1]]]),
    "horizons": lambda: ph.aggregate.quantile(MODEL, 0.99, t=np.geomspace(1, 5, 9), delta=[[0.0], [0.1]]),
    "transforms": lambda: ph.aggregate.laplace(MODEL, [0.1, 1 + 2j, 3.0], t=[[1.0], [4.0]], delta=0.1),
    "lattices": lambda: ph.aggregate.sf(CAPPED, np.linspace(10, 60, 9), t=[[1.0], [2.0]]),
    "sketches": lambda: ph.aggregate.quantile(CAPPED, 0.99, t=np.linspace(1, 2, 32).reshape(4, 8)),
    "interpolation": lambda: ph.ruin.required_capital(MODEL, 0.01, np.linspace(2, 5, 30), premium=1.5),
    "layers": lambda: ph.reinsurance.premium(
        CAPPED, retention=[1, 2], limit=2, t=1, reinstatements=[[0], [2]]
    ),
    "shares": lambda: ph.aggregate.allocate(ph.Portfolio({"a": CAPPED, "b": MODEL}), 0.99, t=1.0)["a"],
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", mostly_exhaustive(WALKS, "rows", "horizons", "transforms", "lattices"))
def test_compiled_plain_calls_agree_with_numpy(name):
    with ph.engine("numpy"):
        expected = WALKS[name]()
    with ph.engine("xla"):
        close(WALKS[name](), expected, 2e-6)


def test_an_unknown_engine_is_named(monkeypatch):
    with pytest.raises(ValueError, match="must be one of 'auto', 'numpy', 'xla', got 'jax'"):
        ph.engine("jax")
    monkeypatch.setenv("PHJAX_ENGINE", "gpu")
    with pytest.raises(ValueError, match=r"PHJAX_ENGINE must be one of .* got 'gpu'"):
        ph.exponential(1.0).mean()


def test_a_result_shares_no_memory_with_an_argument():
    x = np.full(64, 0.5)
    result = ph.aggregate.normal_approximation(MODEL, t=x).mean, ph.linalg.kron_sum(x.reshape(8, 8), [[0.0]])
    before = jax.tree.map(np.array, result)
    x[:] = 7
    jax.tree.map(close, result, before)


@pytest.mark.parametrize("name", [name for name in LAWS | ROUGH_LAWS if name != "Law"])
def test_single_precision(name):
    law = (LAWS | ROUGH_LAWS)[name]
    with jax.enable_x64(False), compilations() as names:
        single = jax.tree.map(lambda leaf: jax.device_put(np.asarray(leaf, np.float32)), law)
        found = {method: getattr(single, method)(*arguments) for method, arguments in METHODS.items()}
    assert names == []
    for method, value in found.items():
        assert value.dtype == np.float32
        close(value, getattr(law, method)(*METHODS[method]), 2e-4, 1e-6)


def test_threads_keep_their_own_engines():
    """Some trace and compile while others are inside a kernel on NumPy, with a user's law among them."""
    model = poisson(3.0, ph.exponential(1.0))

    def var(delta):
        return ph.aggregate.quantile(model, 0.9, t=INF, delta=delta), stats.gamma(3 / delta).ppf(0.9)

    def traced(x):
        return jax.jit(jax.grad(ph.erlang(2, 1.0).cdf))(x), stats.gamma(2).pdf(x)

    def forced(x):
        with ph.engine("xla"):
            return ph.erlang(2, 1.0).cdf(x), stats.gamma(2).cdf(x)

    def users(x):
        return catalogue.Rayleigh(x).mean(), x * np.sqrt(np.pi / 2)

    jobs = [(job, x) for x in np.linspace(0.3, 0.9, 6) for job in (var, traced, forced, users)]
    with ThreadPoolExecutor(4) as pool:
        for got, expected in pool.map(lambda pair: pair[0](pair[1]), jobs):
            close(got, expected, 1e-7)


def test_an_error_inside_a_kernel_leaves_the_thread_on_jax():
    with pytest.raises(ValueError, match="must return one number"):
        ph.ruin.running_cost(MODEL, 1.0, 0.1, lambda x: jnp.stack([x, x]), premium=1.4)
    close(jax.grad(ph.Gamma(2.0, 1.0).sf)(1.0), -1 / np.e)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "is_told"), [(Terminal, True), (io.StringIO, False)])
def test_a_long_compilation_says_so_to_people_alone(stream, is_told, monkeypatch):
    class Slow(catalogue.Rayleigh):
        def logsf(self, x):
            time.sleep(0.3)  # while it is traced
            return -x

    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0.01)
    monkeypatch.setattr(sys, "stderr", shown := stream())
    with ph.engine("xla"):
        Slow(1.0).sf(1.0)
        assert ("Compiling Law.sf" in shown.getvalue()) == is_told
        first = shown.getvalue()
        Slow(1.0).sf(2.0)
    ph.Gamma(2.0, 1.0).cdf(1.0)
    assert shown.getvalue() == first


def is_kernel(tree):
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    return any(alias.name == "xp" for node in imports for alias in node.names)


def test_no_kernel_changes_an_array_in_place():
    """On JAX `x += y` makes a new array. On NumPy it would change one that others hold."""
    trees = {path: ast.parse(path.read_text()) for path in (ROOT / "phjax").rglob("*.py")}
    kernels = {path: tree for path, tree in trees.items() if is_kernel(tree)}
    assert len(kernels) > 100
    assert [
        f"{path}:{node.lineno}"
        for path, tree in kernels.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.AugAssign)
    ] == []
