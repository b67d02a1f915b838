"""Standard errors of the named families, against their closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import phjax as ph
from tests.helpers import close, ideal

SIZE = 400
ROOT_N = np.sqrt(SIZE)


@pytest.mark.parametrize(("sigma", "unit"), [(1.3, 50.0), (1e-5, 1e9), (2.0, 1e-9)])
def test_lognormal_at_any_width_and_unit(sigma, unit):
    data = ideal(stats.lognorm(sigma, scale=unit), SIZE)
    found, spread = ph.fit_law(data, ph.LogNormal), np.log(data).std()
    close(list(found.standard_errors.values()), [spread / ROOT_N, spread / ROOT_N / np.sqrt(2)], 1e-4)
    assert f"{found.standard_errors['sigma']:.3g}" in str(found)


@pytest.mark.parametrize("shape", [0.4, 1e5])
def test_gamma_above_a_minimum_and_beside_nil_values(shape):
    data = np.append(3 + ideal(stats.gamma(shape), SIZE), np.zeros(50))
    found = ph.fit_law(data, ph.Gamma, minimum=3, zeros="atom")
    a, b = (float(getattr(found.law.laws[1].law, name)) for name in ("shape", "rate"))
    information = [[special.polygamma(1, a), -1 / b], [-1 / b, a / b**2]]
    close(list(found.standard_errors.values()), np.sqrt(np.diag(np.linalg.inv(information))) / ROOT_N, 1e-3)


def test_a_pareto_minimum_has_none():
    data = ideal(stats.pareto(2.0), SIZE)
    for minimum in (0.0, 1.0):
        found = ph.fit_law(data, ph.Pareto, minimum=minimum)
        assert found.standard_errors == pytest.approx({"shape": float(found.law.shape) / ROOT_N}, rel=1e-4)
    assert "No standard error: the minimum lies on its bound" in str(ph.fit_law(data, ph.Pareto))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "law"),
    [
        (ph.Uniform, stats.uniform(1, 2)),
        (ph.Lomax, stats.gamma(2.0)),
        (ph.GeneralizedPareto, stats.uniform()),
        (ph.GeneralizedPareto, stats.genpareto(-0.7)),
        (ph.FoldedNormal, stats.expon()),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_none_on_a_bound_or_where_the_information_is_singular(family, law):
    found = ph.fit_law(ideal(law, SIZE), family)
    assert found.standard_errors == {}
    # Printing a power tail takes a bootstrap of its index.
    assert family in (ph.Lomax, ph.GeneralizedPareto) or "No standard errors: " in str(found)


def test_a_phase_type_law_has_no_named_parameters():
    found = ph.fit(ideal(stats.expon(), SIZE), 1)
    assert (found.standard_errors, found.coefficients) == ({}, {})
    assert "standard error" not in str(found)
