"""Curves, mixing and Markovian arrivals follow the rules for transformations and devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from tests import catalogue
from tests.contract import along_a_line, check_curvature, check_transformations, flat_result, split
from tests.core.test_devices import on_each_device
from tests.helpers import CLAIMS, close
from tests.models.examples import (
    D0,
    ERLANG,
    LARGE,
    MARKS,
    RENEWAL_ALONE,
    SEASONS,
    STORMS,
    TAKING_A_MODEL,
    YIELDS,
)

pytestmark = pytest.mark.thorough
# The walk moves each number alone, so the chain is built from free ones.
FREE = {"silent": D0 - np.diag(np.diag(D0)), "marks": MARKS, "laws": (CLAIMS, LARGE)}
SEASONAL = ph.CompoundPoisson(SEASONS, CLAIMS, mixing=0.3)


def chain_of(silent, marks, laws):
    return ph.CompoundMarkov(silent - jnp.diag(silent.sum(1) + marks.sum((0, 2))), marks, laws)


def call(name, arguments):
    model = arguments["model"]
    return catalogue.call(
        name, arguments | {"model": chain_of(**model) if isinstance(model, dict) else model}
    )


def arguments_of(name, model):
    arguments = catalogue.arguments_of(name) | {"model": model}
    if name.startswith("aggregate"):
        return arguments | {"delta": YIELDS}
    return arguments | {"premium": 14.0} if "premium" in arguments else arguments


def cases(*kept, **names):
    models = {"seasons": SEASONAL, "storms": FREE}
    return [
        pytest.param(name, models[key], id=label, marks=[pytest.mark.exhaustive] * (label not in kept))
        for key in names
        for name in names[key]
        for label in [f"{name}-{key}"]
    ]


TAKING = [name for name in TAKING_A_MODEL if name not in RENEWAL_ALONE and not name.startswith("reinsurance")]
# Between them these pass through all that is new in the solvers.
COMPILED = cases(
    "aggregate.tvar-seasons",
    "ruin.capital_injections-storms",
    seasons=["aggregate.tvar", "aggregate.laplace", "aggregate.var", "aggregate.sample", "renewal.count_pmf"],
    storms=["aggregate.var", "ruin.adjustment_coefficient", "ruin.capital_injections", "ruin.simulate"],
)
TRACED = cases(seasons=[name for name in TAKING if name.startswith(("aggregate", "renewal"))], storms=TAKING)


@pytest.mark.parametrize(("name", "model"), COMPILED)
def test_jit_vmap_and_derivatives(name, model):
    check_transformations(
        lambda arguments: call(name, arguments),
        arguments_of(name, model),
        differentiable=name not in catalogue.SIMULATIONS,
    )


@pytest.mark.parametrize(("name", "model"), TRACED)
def test_shard_map_accepts_it(name, model):
    point, _, rebuild = split(arguments_of(name, model))

    def total(vector):
        return flat_result(call(name, rebuild(vector))).sum(keepdims=True)

    is_compiled = name in [case.values[0] for case in COMPILED] and name not in catalogue.SIMULATIONS
    function = jax.grad(lambda vector: total(vector)[0]) if is_compiled else total
    assert jax.eval_shape(on_each_device(function), np.tile(point, 2)).shape == (
        2 * (len(point) if is_compiled else 1),
    )


@pytest.mark.exhaustive
def test_second_derivatives_in_curves():
    """Where two changes meet, the second derivative has one side only, so here they are apart."""
    curve = ph.Curve([0.0, 0.6, 0.9], [-0.05, 0.0, 0.25])
    arguments = arguments_of("aggregate.sf", SEASONAL) | {"delta": curve}
    check_curvature(along_a_line(lambda given: call("aggregate.sf", given), arguments))


def test_bad_traced_parameters_spoil_their_own_element():
    def means(factor):
        lines = {
            "rows": ph.CompoundMarkov(D0, MARKS * factor, [ERLANG, LARGE]),
            "rate": ph.CompoundPoisson(ph.Curve([0.0, 1.0], [2.0, factor]), ERLANG),
        }
        curves = ph.Curve([0.0, factor], [0.1, 0.2]), ph.Curve.from_spot_rates([1.0], [0.02 * factor**8])
        return [ph.aggregate.mean(line, t=0.5) for line in lines.values()] + [
            ph.aggregate.mean(SEASONAL, t=0.5, delta=curve) for curve in curves
        ]

    good, bad = np.array(jax.jit(jax.vmap(means))(np.array([1.0, -2.0]))).T
    close(good[:2], [ph.aggregate.mean(STORMS, t=0.5), 1.0])
    assert np.isfinite(good).all()
    assert np.isnan(bad).all()
