"""The surplus with a Brownian part or interest, from its differential and integral equations."""

import mpmath as mp
import numpy as np
from scipy import integrate, linalg, optimize

from tests.arrival_oracles import stationary
from tests.oracles import parts


def blocks(model):
    """The entry, and the rates within the chain, into a claim, out of it and within it."""
    if hasattr(model, "D0"):
        laws, eye = [parts(law) for law in model.claims], np.eye(len(model.D0))
        onsets = np.hstack([np.kron(mark, law[0]) for mark, law in zip(model.D1, laws, strict=True)])
        returns = np.vstack([np.kron(eye, law[2][:, None]) for law in laws])
        within = linalg.block_diag(*(np.kron(eye, law[1]) for law in laws))
        return stationary(model.D0 + model.D1.sum(0)), np.asarray(model.D0), onsets, returns, within
    (alpha, T, exits), (beta, S, claim_exits) = parts(model.wait), parts(model.claims)
    entry = alpha if model.first_wait is None else np.asarray(model.first_wait.alpha)
    return entry, T, np.outer(exits, beta), np.outer(claim_exits, alpha), S


class Perturbed:
    """Sums of exponentials in the value by phase of the chain, that by phase of a claim, and the slope."""

    def __init__(self, model, premium, volatility, delta=0.0):
        self.entry, T, onsets, returns, self.S = blocks(model)
        (n, m), eye = onsets.shape, np.eye(len(T))
        curvature = np.hstack([delta * eye - T, -onsets, -premium * eye]) * 2 / volatility**2
        rows = [np.eye(n, 2 * n + m, n + m), np.hstack([returns, self.S, np.zeros((m, n))]), curvature]
        roots, vectors = np.linalg.eig(np.vstack(rows))
        order = np.argsort(roots.real)
        self.roots, self.vectors, self.n, self.m = roots[order], vectors[:, order], n, m

    def ruin(self, u, creeping=1.0, by_claim=1.0):
        size = self.n + self.m
        penalties = np.append(np.full(self.n, creeping), by_claim * np.ones(self.m))
        amounts = np.linalg.solve(self.vectors[:size, :size], penalties)
        return (
            np.exp(np.outer(u, self.roots[:size])) * amounts @ self.vectors[: self.n, :size].T
        ).real @ self.entry

    def band(self, u, b, *, slope, by_claim=0.0):
        """The solution with a value or a slope of 1 at b."""
        size, anchors = self.n + self.m, b * (self.roots.real > 0)

        def at(x):
            return self.vectors * np.exp(self.roots * (x - anchors))

        conditions = np.vstack([at(0)[:size], at(b)[size:] if slope else at(b)[: self.n]])
        given = np.concatenate([np.zeros(self.n), by_claim * np.ones(self.m), np.ones(self.n)])
        amounts = np.linalg.solve(conditions, given)
        return np.array([self.entry @ (at(x)[: self.n] @ amounts).real for x in u])


def mean_deficits(model):
    S = blocks(model)[-1]
    return np.linalg.solve(-S, np.ones(len(S)))


def segerdahl(u, premium, interest):
    """Ruin with interest for waits and claims that are exponential with mean 1 (Segerdahl, 1942)."""
    with mp.workdps(40):
        shape, level = 1 / mp.mpf(interest), mp.mpf(premium) / interest
        whole = mp.gammainc(shape, level) + level**shape * mp.exp(-level) / shape
        return np.array([float(mp.gammainc(shape, level + x) / whole) for x in u])


def with_interest(model, u, top, premium, interest, delta, *, slope=0.0, by_claim=1.0):
    """By Chebyshev collocation, with this slope at the top. Without one, the value there is zero."""
    entry, T, onsets, returns, S = blocks(model)
    (n, m), size, series = onsets.shape, 90, np.polynomial.chebyshev
    z = series.chebpts2(size)
    to_series = np.linalg.inv(series.chebvander(z, size - 1))
    d = series.chebvander(z, size - 2) @ series.chebder(to_series) * 2 / top
    income, eye = premium + interest * top * (z + 1) / 2, np.eye(size)
    system = np.block(
        [
            [np.kron(np.eye(n), income[:, None] * d - delta * eye) + np.kron(T, eye), np.kron(onsets, eye)],
            [np.kron(returns, eye), np.kron(S, eye) - np.kron(np.eye(m), d)],
        ]
    )
    given = np.append(np.full(n, slope), by_claim * np.ones(m))
    right_side = np.zeros(len(system))
    for phase in range(n + m):
        row = phase * size + (size - 1) * (phase < n)
        at_top = d[-1] if slope else eye[-1]
        system[row] = np.kron(np.eye(n + m)[phase], at_top if phase < n else eye[0])
        right_side[row] = given[phase]
    values = entry @ np.linalg.solve(system, right_side).reshape(n + m, size)[:n]
    return series.chebval(2 * np.asarray(u) / top - 1, to_series @ values)


def survival_ratios(sf, u, premium, interest):
    """The chance of survival from u over that from 0, for claims at rate 1.

    It is Volterra's equation by the trapezoid rule, extrapolated twice. Each u is a multiple of 1 / 8.
    """

    def on_a_lattice(step):
        x = np.arange(round(max(u) / step) + 1) * step
        kernel, found = interest + sf(x), np.ones(len(x))
        for i in range(1, len(x)):
            known = kernel[i] / 2 + kernel[i - 1 : 0 : -1] @ found[1:i]
            found[i] = (premium + step * known) / (premium + interest * x[i] - step * kernel[0] / 2)
        return found[np.rint(np.asarray(u) / step).astype(int)]

    coarse, middle, fine = map(on_a_lattice, (1 / 64, 1 / 128, 1 / 256))
    return (64 * fine - 20 * middle + coarse) / 45


def exponential_claims(expect, u, premium, delta=0.0):
    """Ruin for exponential claims of mean 1. `expect` takes a function of the wait to its mean."""

    def gap(decay):
        return expect(lambda wait: np.exp(-(delta + premium * decay) * wait)) - (1 - decay)

    decay = optimize.brentq(gap, 1e-4, 1, xtol=1e-16, rtol=1e-15)
    return (1 - decay) * np.exp(-decay * np.asarray(u))


def under(law):
    """The expectation under a SciPy law, over its quantiles."""
    return lambda f: integrate.quad(lambda p: f(law.ppf(p)), 0, 1, epsabs=1e-13, epsrel=1e-13, limit=200)[0]
