"""Ruin probabilities and optimal barriers over many premiums."""

import numpy as np
from scipy import linalg, optimize

import phjax as ph
from benchmarks.harness import (
    benchmark,
    compare,
    in_actuar,
    peak_memory,
    r_law,
    relative_error,
    report,
    timed,
)
from benchmarks.models import dense_model, parts


def fluid_matrix(model, premium, delta):
    (alpha, T, exits), (beta, S, claim_exits) = model
    return np.block(
        [
            [(delta * np.eye(len(T)) - T) / premium, -np.outer(exits, beta) / premium],
            [np.outer(claim_exits, alpha), S],
        ]
    )


@benchmark
def ruin_grid():
    """1,000 premiums by 100 surpluses; PH(4) waits, PH(3) claims"""
    model, premiums, u = dense_model(4, 3), np.linspace(1.05, 2, 1000), np.linspace(0, 50, 100)
    ours = timed(lambda: ph.ruin.probability(model, u, premium=premiums[:, None]), 20)
    peak_memory(1)

    laws = parts(model.wait), parts(model.claims)

    def by_roots(premium):
        roots, vectors = linalg.eig(fluid_matrix(laws, premium, 0))
        left = np.argsort(roots.real)[:3]
        return (
            np.exp(u[:, None] * roots[left])
            @ (laws[0][0] @ vectors[:4, left] * linalg.solve(vectors[4:, left], np.ones(3)))
        ).real

    exact = np.array([by_roots(premium) for premium in premiums])
    report("phjax", ours, abs(ours.result - exact).max())
    # actuar mishandles the premium rate unless waits are exponential, so time is rescaled instead.
    setup = r_law("wait", model.wait) + r_law("claim", model.claims) + "u <- seq(0, 50, length.out = 100)"
    curve = (
        "ruin('phase-type', list(prob = claim_alpha, rates = claim_T), 'phase-type', "
        "list(prob = wait_alpha, rates = wait_T / c), premium.rate = 1, maxit = 10000)(u)"
    )
    if found := in_actuar(setup, f"sapply(seq(1.05, 2, length.out = 1000), function(c) {curve})"):
        compare("actuar", found[0], ours, abs(found[1].reshape(exact.shape) - exact).max(), 200)


@benchmark
def barriers():
    """1,000 optimal barriers; Erlang(2) waits and claims"""
    model, premiums, u, delta = (
        ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0)),
        np.linspace(1.05, 2, 1000),
        1.0,
        0.03,
    )
    ours = timed(lambda: ph.dividends.optimal_barrier(model, u, premium=premiums, delta=delta))
    peak_memory(1)
    laws = parts(model.wait), parts(model.claims)

    def by_scipy(premium):
        """The value from the roots and eigenvectors, a scan for the global maximum, then Brent's search."""
        roots, vectors = linalg.eig(fluid_matrix(laws, premium, delta))

        def value(b):
            # Growing modes are anchored at the barrier, so that none overflows.
            anchors = np.where(roots.real > 0, b, 0)
            conditions = np.vstack(
                [vectors[:2] * roots * np.exp(roots * (b - anchors)), vectors[2:] * np.exp(-roots * anchors)]
            )
            return (
                vectors[0] * np.exp(roots * (min(u, b) - anchors)) @ np.linalg.solve(conditions, [1, 1, 0, 0])
            ).real + max(u - b, 0)

        levels = np.append(0, np.geomspace(0.1, 100, 40))
        heights = np.pad([value(b) for b in levels], 1, constant_values=-np.inf)
        peaks = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:]))
        searches = [
            optimize.minimize_scalar(
                lambda b: -value(b),
                bounds=levels[[i - 1, min(i + 1, 40)]],
                method="bounded",
                options={"xatol": 1e-7},
            )
            for i in peaks[peaks > 0]
        ]
        return max(
            [(0, heights[1])] + [(found.x, -found.fun) for found in searches], key=lambda pair: pair[1]
        )

    theirs = timed(lambda: np.array([by_scipy(premium) for premium in premiums]), 1)
    report("phjax", ours)
    print(f"  largest difference: {abs(ours.result.barrier - theirs.result[:, 0]).max():.0e} in the barrier")
    compare(
        "a loop of SciPy searches",
        theirs.warm,
        ours,
        relative_error(theirs.result[:, 1], ours.result.value),
        50,
    )
