"""The reference values, which come from separate solvers (SciPy's ODE solvers and mpmath)."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import phjax as ph
from tests.helpers import ROOT, close

FAMILIES = {
    "gamma": ph.Gamma,
    "inverse_gaussian": ph.InverseGaussian,
    "folded_normal": ph.FoldedNormal,
    "lognormal": ph.LogNormal,
    "lomax": ph.Lomax,
}
CASES = [
    pytest.param(case, id=f"{name}-{i}-{case['call']}")
    for name in ("aggregate", "scale", "ruin", "general")
    for i, case in enumerate(json.loads((ROOT / f"tests/reference/{name}.json").read_text()))
]


def build(spec):
    if "alpha" in spec:
        return ph.PhaseType(spec["alpha"], spec["T"])
    return FAMILIES[spec["family"]](**{name: value for name, value in spec.items() if name != "family"})


def squared_deficit(surplus, deficit):
    return deficit**2


def fading(rate, surplus):
    return jnp.exp(-rate * surplus)


@pytest.mark.parametrize("case", CASES)
def test_reference_value(case):
    module, name = case["call"].split(".")
    arguments = {key: np.inf if value == "inf" else value for key, value in case["args"].items()}
    if module == "wait":
        got = getattr(build(case["wait"]), name)(**arguments)
    else:
        model = ph.CompoundRenewal(build(case["wait"]), build(case["claims"]))
        if "start" in case:
            model = model.stationary() if case["start"] == "stationary" else model.aged(case["start"])
        if "penalty" in case:
            arguments["penalty"] = {"deficit**2": squared_deficit}[case["penalty"]]
        if "cost" in case:
            rate = float(case["cost"].removeprefix("exp(-").removesuffix("*surplus)"))
            arguments["cost"] = Partial(fading, rate)
        got = np.asarray(getattr(getattr(ph, module), name)(model, **arguments))
    assert got.shape == np.shape(case["value"])
    close(got, case["value"], case["rtol"], case["atol"])
