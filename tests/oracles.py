"""Answers by routes that share nothing with the package: SciPy's solvers, series and mpmath."""

import mpmath as mp
import numpy as np
from scipy import integrate, linalg


def parts(law):
    alpha, T = np.asarray(law.alpha), np.asarray(law.T)
    return alpha, T, -T.sum(1)


def laplace(law, s):
    alpha, T, exits = parts(law)
    s = np.asarray(s)[..., None, None]
    return np.linalg.solve(s * np.eye(len(T)) - T, exits[:, None])[..., 0] @ alpha


def density(law, x):
    alpha, T, exits = parts(law)
    return alpha @ linalg.expm(T * x) @ exits


def aggregate_transform(wait, claim_transform, s, t, delta, entry=None, method="DOP853"):
    """E exp(-s Z(t)) for a vector of s, from the differential system as it stands."""
    alpha, T, exits = parts(wait)
    s = np.atleast_1d(s)

    def slope(tau, flat):
        p = flat.reshape(len(s), -1)
        return (p @ T + np.outer(claim_transform(s * np.exp(-delta * tau)) * (p @ exits), alpha)).ravel()

    start = np.tile(alpha if entry is None else entry, len(s)).astype(s.dtype)
    end = integrate.solve_ivp(slope, (0, t), start, method=method, rtol=1e-12, atol=1e-16).y[:, -1]
    return end.reshape(len(s), -1).sum(1)


def poisson_chances(mean):
    """The first count that matters, and the chances from there on. SciPy's lose digits past a million."""
    first = max(0, int(mean - 40 * mean**0.5))
    counts = np.arange(first + 1, int(mean + 40 * mean**0.5) + 200)
    logs = np.append(0, np.cumsum(np.log(max(mean, 1e-300) / counts.astype(np.longdouble))))
    chances = np.exp(logs - logs.max())
    return first, (chances / chances.sum()).astype(float)


def erlang_renewal_sf(x, wait_shape, expected, claim_shape):
    """P(Z > x) without interest, for Erlang waits and Erlang claims of rate 1, by counting stages."""
    first, chances = poisson_chances(wait_shape * expected)
    stages = claim_shape * ((first + np.arange(len(chances))) // wait_shape)

    def at(point):
        start, passed = poisson_chances(point)
        return chances @ np.append(0, np.cumsum(passed))[np.clip(stages - start, 0, len(passed))]

    return np.vectorize(at, otypes=[float])(x)


def band_solution(model, premium, delta, u, b, slope=False, entry=None, digits=60):
    """Reaching b, or with `slope` the dividends, by shooting in arithmetic that outlasts the growth."""
    (alpha, T, exits), (beta, S, claim_exits) = parts(model.wait), parts(model.claims)
    n = len(T)
    with mp.workdps(digits):
        H = mp.matrix(np.block([[-T, -np.outer(exits, beta)], [np.outer(claim_exits, alpha), S]]).tolist())
        for i in range(n):
            H[i, i] += mp.mpf(delta)
            H[i, :] /= mp.mpf(premium)
        top = mp.expm(H * b)
        start = mp.lu_solve((H * top if slope else top)[:n, :n], mp.ones(n, 1))
        value = mp.expm(H * u)[:n, :n] * start
        return float((mp.matrix([list(alpha if entry is None else entry)]) * value)[0])


def derivative(function, x, step):
    values = [np.asarray(function(x + k * step)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


def gauss(a, b, count=40):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return a + (b - a) * (nodes + 1) / 2, weights * (b - a) / 2
