"""Every public function serves on a chosen device, on a mesh, in `shard_map` and without `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import phjax as ph
from tests import catalogue
from tests.catalogue import FUNCTIONS, LAWS, SIMULATIONS
from tests.contract import flat_result, is_numeric, split
from tests.helpers import close, mostly_exhaustive, poisson
from tests.test_transformations import CALLS

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("by_default")]

PREMIUMS = np.array([1.25, 1.5, 2.0, 40.0])


def mesh_of(kind):
    return jax.make_mesh((2,), ("x",), axis_types=(kind,))


def on_each_device(function, in_specs=None, out_specs=None):
    specs = {
        "in_specs": P("x") if in_specs is None else in_specs,
        "out_specs": P("x") if out_specs is None else out_specs,
    }
    return jax.shard_map(function, mesh=mesh_of(AxisType.Auto), **specs)


def chance(rate, premium):
    return ph.ruin.probability(poisson(rate, ph.exponential(1.0)), 2.0, premium=premium)


def by_hand(rate, premium):
    return rate / premium * jnp.exp(-2 * (1 - rate / premium))


@pytest.mark.parametrize(
    "name", mostly_exhaustive(FUNCTIONS, "erlang", "layer", "linalg.expm", "aggregate.mean")
)
def test_results_stay_on_their_device_without_jit_too(name):
    second = jax.devices()[1]
    arguments = catalogue.arguments_of(name)
    moved = next(key for key in reversed(arguments) if any(map(is_numeric, jax.tree.leaves(arguments[key]))))
    with jax.disable_jit():
        result = catalogue.call(name, arguments | {moved: jax.device_put(arguments[moved], second)})
    assert {device for leaf in jax.tree.leaves(result) for device in leaf.devices()} == {second}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_well_typed_inside_shard_map(name):
    point, _, rebuild = split(catalogue.arguments_of(name))
    mapped = on_each_device(lambda vector: flat_result(catalogue.call(name, rebuild(vector))))
    with ph.engine("numpy"):
        plain = flat_result(catalogue.call(name, rebuild(point))) if name not in SIMULATIONS else None
    found = jax.eval_shape(mapped, np.tile(point, 2))
    assert plain is None or (found.shape, found.dtype) == ((2 * len(plain),), plain.dtype)


@pytest.mark.exhaustive
@pytest.mark.parametrize("label", CALLS)
def test_shard_map_accepts_its_gradient_and_explicit_meshes_accept_it(label):
    name, changes = CALLS[label]
    arguments = catalogue.arguments_of(name) | changes
    if "interest" in arguments and arguments.get("horizon") == np.inf:
        del arguments["horizon"]  # with interest a traced horizon is refused, since it may be finite
    point, _, rebuild = split(arguments)

    def total(vector):
        return flat_result(catalogue.call(name, rebuild(vector))).sum(keepdims=True)

    function = total if name in SIMULATIONS else jax.grad(lambda vector: total(vector)[0])
    size = 1 if name in SIMULATIONS else len(point)
    assert jax.eval_shape(on_each_device(function), np.tile(point, 2)).shape == (2 * size,)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        assert jax.eval_shape(total, point).shape == (1,)


@pytest.mark.parametrize("name", mostly_exhaustive(LAWS, "Gamma"))
def test_laws_under_shard_map(name):
    def results(x):
        law = LAWS[name]
        draws = law.sample(catalogue.KEY, (1,))
        return [
            law.logpdf(x),
            law.logsf(x),
            law.hazard(x),
            law.quantile(x),
            law.laplace(x),
            x * law.var() * draws,
        ]

    x = np.array([0.2, 0.9])
    close(jax.jit(on_each_device(results))(x), jax.jit(results)(x))


def test_values_and_gradients_under_shard_map():
    sharded = on_each_device(chance, (P(), P("x")))
    close(sharded(1.0, PREMIUMS), by_hand(1.0, PREMIUMS))
    got, expected = (
        jax.jit(jax.grad(lambda *x, f=f: f(*x).sum(), (0, 1)))(1.0, PREMIUMS) for f in (sharded, by_hand)
    )
    close(np.hstack(got), np.hstack(expected))


def test_devices_whose_loops_differ_in_length():
    """The perpetuity of Poisson claims is a gamma variable, here with mean rate / delta."""

    def tvar(rate, delta):
        return ph.aggregate.tvar(poisson(rate, ph.exponential(1.0)), 0.0, t=np.inf, delta=delta)

    delta = np.array([0.01, 3.0])
    slope = jax.jit(jax.grad(lambda rate: on_each_device(tvar, (P(), P("x")))(rate, delta).sum()))(2.0)
    close(slope, np.sum(1 / delta), 1e-8)


def test_what_is_equal_on_all_devices_stays_so():
    same = on_each_device(lambda rate, _: chance(rate, 2.0), (P(), P("x")), P())
    close(jax.jit(jax.value_and_grad(same))(1.0, PREMIUMS), jax.value_and_grad(by_hand)(1.0, 2.0))


def test_a_function_that_reads_a_sharded_value():
    inverse = on_each_device(lambda rate: ph.inversion.talbot(lambda s: 1 / (s + rate[0]), [1.0]))
    close(jax.jit(inverse)(np.array([1.0, 2.0])), np.exp([-1, -2]), 1e-9)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_arguments(kind):
    mesh = mesh_of(kind)
    premiums = jax.device_put(PREMIUMS, NamedSharding(mesh, P("x")))
    results = [chance(1.0, premiums), jax.jit(chance)(1.0, premiums)]
    with jax.set_mesh(mesh):
        results += [chance(1.0, premiums), jax.jit(chance)(1.0, premiums)]
        close(
            jax.grad(lambda rate: chance(rate, premiums).sum())(1.0),
            jax.grad(lambda rate: by_hand(rate, PREMIUMS).sum())(1.0),
        )
        close(ph.fit(premiums, 2, structure="erlang").law.mean(), PREMIUMS.mean(), 1e-6)
    for result in results:
        close(result, by_hand(1.0, PREMIUMS))
        assert result.devices() == set(jax.devices())


def test_a_model_on_one_device_takes_arguments_from_another():
    first, second = jax.devices()
    model = poisson(jax.device_put(1.0, second), ph.exponential(1.0))
    result = ph.ruin.probability(model, 2.0, premium=jax.device_put(PREMIUMS, first))
    close(result, by_hand(1.0, PREMIUMS))
    assert result.devices() == {second}


@pytest.mark.exhaustive
def test_derivatives_and_fits_without_jit():
    expected = jax.hessian(by_hand)(1.0, 2.0)
    with jax.disable_jit():
        close(jax.hessian(chance)(1.0, 2.0), expected)
        close(ph.linalg.expm(jnp.array([[-1.0]])), [[np.exp(-1)]])
        close(ph.fit(PREMIUMS, 2, structure="erlang").law.mean(), PREMIUMS.mean(), 1e-6)
        close(ph.sweep(chance, rate=[1.0], premium=PREMIUMS)[0], by_hand(1.0, PREMIUMS))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "function",
    [
        lambda model, x: ph.aggregate.quantile(model, 0.9, t=x),
        lambda model, x: ph.ruin.probability(model, x, 2.0, premium=3.0),
        lambda model, x: ph.dividends.value(model, 1.0, x, premium=3.0, delta=0.1),
    ],
    ids=["aggregate", "ruin", "dividends"],
)
@pytest.mark.parametrize("claims", [ph.Gamma(2.0, 1.0), ph.Uniform(1.0, 2.0)], ids=["smooth", "rough"])
def test_the_lattices_are_well_typed_inside_shard_map(function, claims):
    spec = jax.sharding.PartitionSpec
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("grid",))
    mapped = jax.shard_map(function, mesh=mesh, in_specs=(spec(), spec("grid")), out_specs=spec("grid"))
    model = ph.CompoundRenewal(ph.exponential(1.0), claims)
    assert jax.eval_shape(mapped, model, np.array([1.0, 2.0])).shape == (2,)
