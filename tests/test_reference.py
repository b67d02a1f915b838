"""The reference values, which come from separate solvers (SciPy's ODE solvers and mpmath)."""

import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import phjax as ph
from tests.helpers import ROOT, close

FAMILIES = {
    "gamma": ph.Gamma,
    "inverse_gaussian": ph.InverseGaussian,
    "folded_normal": ph.FoldedNormal,
    "lognormal": ph.LogNormal,
    "lomax": ph.Lomax,
}
REFERENCES = {
    f"{name}-{i}-{case['call']}": case
    for name in ("aggregate", "scale", "ruin", "general")
    for i, case in enumerate(json.loads((ROOT / f"tests/reference/{name}.json").read_text()))
}
# One case of each function in each file is also compiled, under the users' compiler settings.
ONE_OF_EACH = {(label.split("-")[0], case["call"]): label for label, case in REFERENCES.items()}.values()
CASES = [pytest.param(case, "numpy", id=label) for label, case in REFERENCES.items()] + [
    pytest.param(
        REFERENCES[label], "xla", id=f"{label}-xla", marks=[pytest.mark.exhaustive, pytest.mark.as_users]
    )
    for label in ONE_OF_EACH
]


# By the object that they ask. Those of books are from the package aggregate, Wang (2000), and Mildenhall and
# Major (2022).
EXPRESSIONS = {}
for file in ("books", "surplus"):
    for one in json.loads((ROOT / f"tests/reference/{file}.json").read_text()):
        EXPRESSIONS.setdefault(one["m"], []).append(one)


@pytest.mark.parametrize(
    "cases",
    [
        pytest.param(cases, id=cases[0]["name"], marks=[pytest.mark.thorough] * ("key" in made))
        for made, cases in EXPRESSIONS.items()
    ],
)
def test_expressions(cases):
    names = {"ph": ph, "jax": jax, "np": np, "inf": np.inf, "stats": stats}
    names["m"] = eval(cases[0]["m"], names)
    for case in cases:
        close(eval(case["expr"], names), case["value"], case["rtol"], case["atol"])


def build(spec):
    if "alpha" in spec:
        return ph.PhaseType(spec["alpha"], spec["T"])
    return FAMILIES[spec["family"]](**{name: value for name, value in spec.items() if name != "family"})


def squared_deficit(surplus, deficit):
    return deficit**2


def fading(rate, surplus):
    return jnp.exp(-rate * surplus)


def promised(case):
    """The manual's accuracy, where that is tighter than the reference file's: (rtol, atol)."""
    is_phase_type = {part: "alpha" in (case.get(part) or {}) for part in ("wait", "claims")}
    if case["call"] in ("aggregate.var", "shot_noise.var", "shot_noise.moment") and is_phase_type["wait"]:
        return 1e-9, 0
    if case["call"] == "ruin.probability" and not is_phase_type["claims"]:
        return 0, 1e-8
    is_ultimate = case["call"] == "ruin.probability" and "horizon" not in case["args"]
    if (is_ultimate or case["call"] in ("dividends.moment", "dividends.net_value")) and case["rtol"] == 1e-8:
        return 1e-9, 0
    return case["rtol"], case["atol"]


@pytest.mark.parametrize(("case", "engine"), CASES)
def test_reference_value(case, engine, monkeypatch):
    monkeypatch.setenv("PHJAX_ENGINE", engine)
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
    close(got, case["value"], *promised(case))


@pytest.mark.as_users
@pytest.mark.parametrize("call", ["aggregate.tvar", "ruin.probability", "dividends.value", "wait.logsf"])
def test_inside_a_users_jit(call):
    """There XLA generates other code than in a plain call."""
    case = next(case for case in REFERENCES.values() if case["call"] == call)
    module, name = call.split(".")
    wait = build(case["wait"])
    function = (
        getattr(wait, name)
        if module == "wait"
        else partial(getattr(getattr(ph, module), name), ph.CompoundRenewal(wait, build(case["claims"])))
    )
    close(jax.jit(function)(**case["args"]), case["value"], *promised(case))
