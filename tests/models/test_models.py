"""What the models and curves accept, refuse and print, and the manual's table of what works with what."""

import re

import jax
import numpy as np
import pytest

import phjax as ph
from phjax.aggregate import total
from tests import catalogue
from tests.helpers import INF, ROOT, close, poisson
from tests.models.examples import D0, ERLANG, LARGE, MARKS, SEASONAL, SEASONS, STORMS, TAKING_A_MODEL, YIELDS

D1 = MARKS.sum(0)
APART = (np.diag([-1.0, -5.0]), np.diag([1.0, 5.0]), ERLANG)
REFUSALS = {
    r"row 1 sums to 1\b.*D0\[1, 1\] should be -16": lambda: ph.CompoundMarkov(
        D0, D1 + np.diag([0, 1]), ERLANG
    ),
    "never claims from phase 0": lambda: ph.CompoundMarkov([[-1, 1], [1, -1]], np.zeros((2, 2)), ERLANG),
    "never claims from phase 1": lambda: ph.CompoundMarkov([[-2, 1], [0, 0]], [[1, 0], [0, 0]], ERLANG),
    "not unique.*Pass initial=": lambda: ph.CompoundMarkov(*APART),
    "loading of its own": lambda: ph.ruin.probability(ph.CompoundMarkov(*APART, [0.5, 0.5]), 1, premium=4),
    r"D1 must be non-negative": lambda: ph.CompoundMarkov([[1.0]], [[-1.0]], ERLANG),
    r"D1 must have shape \(2, 2\)": lambda: ph.CompoundMarkov(D0, [[1.0]], ERLANG),
    "is no batch, give a list of laws": lambda: ph.CompoundMarkov(D0, MARKS, ERLANG),
    r"D1 must have shape \(1, 2, 2\)": lambda: ph.CompoundMarkov(D0, MARKS, [ERLANG]),
    "initial must sum to 1": lambda: ph.CompoundMarkov(D0, D1, ERLANG, [0.5, 0.4]),
    r"claims\[1\] has an atom": lambda: ph.CompoundMarkov(D0, MARKS, [ERLANG, ph.PhaseType([0.5], [[-1]])]),
    r"rising, from a first time of 0, got times\[0\] = 1": lambda: ph.Curve([1, 2], [0.1, 0.2]),
    r"rising, from a first time of 0, got times\[2\] = 1": lambda: ph.Curve([0, 1, 1], [0.1, 0.2, 0.3]),
    "vectors of one length": lambda: ph.Curve([0, 1], [0.1]),
    "period must be above": lambda: ph.Curve([0, 1], [0.1, 0.2], period=1),
    r"write 3.5% as 0.035.*rates\[1\] = 1.2": lambda: ph.Curve.from_spot_rates([1, 2], [0.4, 1.2]),
    "maturities must be positive and rising": lambda: ph.Curve.from_spot_rates([0, 1], [0.01, 0.02]),
    "rate must be positive": lambda: ph.CompoundPoisson(-1.0, ERLANG),
    r"cannot be negative, got rate.values\[1\]": lambda: ph.CompoundPoisson(
        ph.Curve([0, 1], [1, -1]), ERLANG
    ),
    "all zero": lambda: ph.CompoundPoisson(ph.Curve([0], [0]), ERLANG),
    "mixing must be zero or positive": lambda: ph.CompoundPoisson(1.0, ERLANG, mixing=-0.1),
    "delta must be positive where t is inf": lambda: ph.aggregate.mean(
        STORMS, t=INF, delta=ph.Curve([0, 1], [1, 0])
    ),
    "t must be finite under a repeating curve": lambda: ph.aggregate.mean(SEASONAL, t=INF, delta=0.1),
    "within 8,192 of its changes": lambda: ph.aggregate.tvar(STORMS, 0.9, t=3000, delta=SEASONS),
    "product of the lines' orders is 128": lambda: ph.ruin.probability(
        ph.Portfolio(dict.fromkeys("abcdefg", STORMS)), 1, premium=99
    ),
    "all its claims is 1,152": lambda: ph.ruin.probability(
        ph.Portfolio(dict.fromkeys("abcdef", STORMS)), 1, premium=99
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_spot_rates_are_recovered():
    maturities, rates = np.array([0.5, 1.0, 7.0]), np.array([-0.004, 0.02, 0.031])
    curve = ph.Curve.from_spot_rates(maturities, rates)
    close(np.exp(curve.integral(maturities)), (1 + rates) ** maturities, 1e-14)
    close(curve.at([7.0, 99.0]), np.log(1.031**7 / 1.02) / 6, 1e-14)
    slopes = jax.grad(lambda spot: ph.Curve.from_spot_rates(maturities, spot).integral(1.0))(rates)
    close(slopes, [0, 1 / 1.02, 0], 1e-14, 1e-15)


def test_a_change_belongs_to_the_value_that_follows_whatever_the_rounding():
    tenths = ph.Curve([0.0, 0.1, 0.2], [1.0, 2.0, 3.0], period=0.3)
    close(tenths.at(np.arange(3000) * 0.1), np.tile([1, 2, 3], 1000), 0)


def test_groups_that_are_never_left_are_a_mixture_of_models():
    parts = [ph.aggregate.var(poisson(rate, ERLANG), t=2.0) for rate in (1.0, 5.0)]
    close(ph.aggregate.var(ph.CompoundMarkov(*APART, [0.5, 0.5]), t=2.0), np.mean(parts) + 4**2)


def test_treaties_keep_the_kind_of_model():
    half = {"retention": 0.0, "share": 0.5}
    assert ph.reinsurance.ceded(SEASONAL, **half).mixing == 0.3
    assert [law.mean() for law in ph.reinsurance.retained(STORMS, **half).claims] == [0.5, 1.0]
    assert ph.reinsurance.ceded(ph.CompoundPoisson(2.0, ERLANG), **half).rate == 2


def test_they_print_as_they_are_built():
    for model in (
        SEASONAL,
        STORMS,
        ph.CompoundPoisson(2.0, LARGE),
        ph.CompoundMarkov(*APART, [1, 0]),
        YIELDS,
    ):
        rebuilt = eval(repr(model), vars(ph))
        assert jax.tree.structure(rebuilt) == jax.tree.structure(model)
        assert all(map(np.array_equal, jax.tree.leaves(rebuilt), jax.tree.leaves(model)))


# The columns of the manual's table.
def _with(claims):
    return [
        ph.CompoundRenewal(ERLANG, claims),
        ph.CompoundRenewal(ph.Gamma(1.5, 2.0), claims),
        ph.CompoundPoisson(SEASONS, claims, mixing=0.3),
        ph.CompoundMarkov(D0, MARKS, [ERLANG, claims]),
        ph.Portfolio({"a": ph.CompoundPoisson(1.0, claims), "b": poisson(1.0, ERLANG)}),
        ph.Portfolio({"a": ph.CompoundRenewal(ERLANG, claims), "b": poisson(1.0, ERLANG)}),
    ]


def _listed(heading):
    text = (ROOT / "docs/models.md").read_text().split(f"# {heading}")[1].split("\n#")[0]
    rows = [line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")]
    return {name: cells for names, *cells in rows for name in re.findall(r"`([\w.]+)`", names)}


def _table():
    listed = _listed("What works with what")
    assert set(listed) <= {*TAKING_A_MODEL, *(name.split(".")[0] for name in TAKING_A_MODEL)}
    return {name: listed.get(name) or listed[name.split(".")[0]] for name in TAKING_A_MODEL}


def _rules(name):
    return (total._law if name == "aggregate.law" else catalogue.FUNCTIONS[name]).rules


def _admits(name, model):
    """Every refusal comes from the rule for the model, so nothing need be compiled."""
    try:
        _rules(name)["model"]("model", model)
    except TypeError as error:
        assert re.search("Use |Replace ", str(error)), "The error names no way out."
        return False
    return True


@pytest.mark.parametrize("name", [name for name in _table() if not name.startswith("reinsurance")])
def test_the_table_in_the_manual(name):
    found = [
        ("any" if _admits(name, model=other) else "PH") if _admits(name, model=phase_type) else "no"
        for phase_type, other in zip(_with(LARGE), _with(ph.Gamma(1.5, 1.0)), strict=True)
    ]
    assert found == _table()[name]


def _answers(name, wait, claims, terms):
    arguments = catalogue.arguments_of(name) | terms | {"model": ph.CompoundRenewal(wait, claims)}
    if "horizon" in arguments and name != "ruin.simulate":
        arguments["horizon"] = INF
    try:
        found = catalogue.call(name, arguments)
    except TypeError as error:
        assert re.search("Use |Replace ", str(error)), "The error names no way out."
        return False
    return not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.exhaustive] * name.endswith("simulate"))  # those compile
        for name in _table()
        if name.startswith(("ruin", "dividends"))
    ],
)
def test_the_table_of_volatility_and_interest(name):
    noise, interest, memoryless = {"volatility": 0.5}, {"interest": 0.01}, ph.exponential(1.0)
    columns = [(wait, terms) for terms in (noise, interest) for wait in (memoryless, ERLANG)]
    found = [
        ("any" if _answers(name, wait, ph.Gamma(1.5, 2.0), terms) else "PH")
        if _answers(name, wait, ERLANG, terms)
        else "no"
        for wait, terms in [*columns, (memoryless, noise | interest)]
    ]
    listed = _listed("With volatility or interest")
    assert found == listed.get(name, listed["ruin"])


@pytest.mark.parametrize("name", [name for name in _table() if "delta" in catalogue.arguments_of(name)])
def test_a_curve_is_for_the_aggregate_claims_alone(name):
    def under_a_curve():
        return catalogue.call(name, catalogue.arguments_of(name) | {"delta": YIELDS})

    if not name.startswith("aggregate"):
        with pytest.raises(TypeError, match="constant rate: pass the curve's highest and lowest"):
            under_a_curve()
    elif name == "aggregate.mean":
        with pytest.raises(TypeError, match=r"phase-type waits.*phjax\.approximate"):
            ph.aggregate.mean(_with(LARGE)[1], t=1.0, delta=YIELDS)
    else:
        assert _rules(name)["delta"].alternative is ph.Curve


def test_a_constant_rate_without_mixing_is_the_renewal_model():
    model = ph.CompoundPoisson(1.0, ph.exponential(1.0))
    close(ph.ruin.probability(model, 2.0, premium=2.0), np.exp(-1) / 2)
    for name in _table():
        assert name.startswith("reinsurance") or _admits(name, model=model)
