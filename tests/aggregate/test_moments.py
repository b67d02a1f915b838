import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import CLAIMS, INF, STARTS, close, poisson


def test_any_order_against_poisson_cumulants():
    t, delta = np.array([0, 1e-6, 3, 40]), np.array([[0.2], [-0.1]])
    cumulants = [2 * float(CLAIMS.moment(k)) * -np.expm1(-k * delta * t) / (k * delta) for k in range(1, 9)]
    moments = [1]
    for k in range(1, 9):
        moments.append(
            sum(
                stats.binom.pmf(j, k - 1, 0.5) * 2 ** (k - 1) * cumulants[j] * moments[k - 1 - j]
                for j in range(k)
            )
        )
    close(ph.aggregate.moment(poisson(2, CLAIMS), 8, t=t, delta=delta), moments[8], 1e-11)
    close(
        ph.aggregate.moment(ph.CompoundRenewal(ph.Gamma(1, 2), CLAIMS), 8, t=t, delta=delta), moments[8], 1e-8
    )


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.thorough
def test_gamma_waits_of_whole_shape_agree_with_erlang_waits(start):
    t, delta = np.array([0, 0.3, 20, INF, 5, 5]), np.array([0.1, 0.1, 0.1, 0.1, 0, -0.3])
    gamma, erlang = (
        STARTS[start](ph.CompoundRenewal(wait, CLAIMS)) for wait in (ph.Gamma(2, 3), ph.erlang(2, 3))
    )
    close(ph.aggregate.var(gamma, t=t, delta=delta), ph.aggregate.var(erlang, t=t, delta=delta), 1e-8)


@pytest.mark.parametrize("rate", [0.01, 3.0, 1e5])
def test_the_discounted_variance_of_a_poisson_process_in_two_phases(rate):
    t, delta = np.array([1e-4, 1, 50]), np.array([[0.2], [-0.05]])
    disguised = ph.PhaseType([0.3, 0.7], rate * np.array([[-4.0, 3.0], [0.5, -1.5]]))
    exact = rate * float(CLAIMS.moment(2)) * -np.expm1(-2 * delta * t) / (2 * delta)
    close(ph.aggregate.var(ph.CompoundRenewal(disguised, CLAIMS), t=t, delta=delta), exact, 1e-9)


def test_the_variance_of_ten_million_claims_does_not_cancel():
    model = ph.CompoundRenewal(ph.erlang(2, 2e7), ph.exponential(1))
    close(ph.aggregate.var(model, t=1), 1.5e7 - 0.25 + 1 / 16, 1e-9)


def test_infinite_moments():
    model = poisson(2, ph.Lomax(1.5, 1))
    close(ph.aggregate.mean(model, t=[0, 1]), [0, 4])
    close(ph.aggregate.var(model, t=[0, 1]), [0, INF])
    close(ph.aggregate.moment(model, 3, t=[0, 1]), [0, INF])


def test_normal_approximations():
    model = ph.CompoundRenewal(ph.erlang(2, 200), ph.exponential(0.001))
    exact, limit = (
        ph.aggregate.normal_approximation(model, t=2, delta=[0, 0.04], moments=kind)
        for kind in ("exact", "heavy_traffic")
    )
    close([exact.mean[0], exact.std[0] ** 2], [199_750, 299_812_500])
    close(
        [limit.mean, limit.std**2],
        [[2e5, 1e5 * -np.expm1(-0.08) / 0.04], [3e8, 1.5e8 * -np.expm1(-0.16) / 0.08]],
    )
    normal, x = stats.norm(float(limit.mean[0]), float(limit.std[0])), 2.3e5
    close(
        [limit.pdf(x)[0], limit.cdf(x)[0], limit.sf(x)[0], limit.quantile(0.9)[0]],
        [normal.pdf(x), normal.cdf(x), normal.sf(x), normal.ppf(0.9)],
    )
    close(limit.stop_loss(x)[0], normal.expect(lambda z: z - x, lb=x, ub=5e5), 1e-8)
    close(limit.tvar(0.9)[0], normal.expect(lb=normal.ppf(0.9), ub=5e5) / 0.1, 1e-8)
