"""Phase-type formulas through NumPy's eigenvectors. They fail where rates repeat, as in an Erlang law."""

import numpy as np

_GOLDEN = (5**0.5 - 1) / 2


def _modes(law):
    alpha, T, exits = law
    rates, vectors = np.linalg.eig(T)
    inverse = np.linalg.inv(vectors)
    return rates, vectors, inverse, alpha @ vectors, inverse @ exits


def density(law, x):
    """Of two conjugate modes one is enough, and a real mode needs no complex exponential."""
    rates, _, _, left, right = _modes(law)
    weights, is_real, is_upper = left * right, rates.imag == 0, rates.imag > 0
    waves = 2 * weights[is_upper] @ np.exp(rates[is_upper, None] * x)
    return weights[is_real].real @ np.exp(rates[is_real, None].real * x) + waves.real


def likelihood(law, x):
    """The log-likelihood and its gradient in T."""
    return _likelihood(x, *_at_points(law, x))


def likelihood_and_slopes(law, x):
    """Those two, and the slope of the log density at each point, from one pass of exponentials."""
    modes, decays, values = _at_points(law, x)
    rates, _, _, left, right = modes
    return *_likelihood(x, modes, decays, values), (left * right * rates @ decays).real / values


def _at_points(law, x):
    modes = rates, _, _, left, right = _modes(law)
    decays = np.exp(rates[:, None] * x)
    return modes, decays, (left * right @ decays).real


def _likelihood(x, modes, decays, values):
    """The gradient comes from divided differences of the exponential."""
    rates, vectors, inverse, left, right = modes
    sums, gaps = decays @ (1 / values), rates[:, None] - rates + np.eye(len(rates))
    divided = (sums[:, None] - sums) / gaps + np.diag(decays @ (x / values))
    gradient = inverse.T @ (left[:, None] * divided * right) @ vectors.T - (left * sums @ inverse)[:, None]
    return np.log(values).sum(), gradient.real


def _surplus_modes(wait, claims, premiums, delta):
    (alpha, T, exits), (beta, S, claim_exits) = wait, claims
    rising = np.hstack([delta * np.eye(len(T)) - T, -np.outer(exits, beta)]) / premiums[:, None, None]
    falling = np.hstack([np.outer(claim_exits, alpha), S]) + np.zeros((len(premiums), 1, 1))
    return np.linalg.eig(np.concatenate([rising, falling], axis=1))


def ruin_probabilities(wait, claims, premiums, u):
    (roots, vectors), n, m = _surplus_modes(wait, claims, premiums, 0), len(wait[0]), len(claims[0])
    rows, decaying = np.arange(len(premiums))[:, None], np.argsort(roots.real)[:, :m]
    roots, vectors = roots[rows, decaying], vectors[rows, :, decaying]
    amounts = np.linalg.solve(vectors[..., n:].mT, np.ones(m)) * (vectors[..., :n] @ wait[0])
    return np.einsum("pk,pku->pu", amounts, np.exp(roots[..., None] * u)).real


def perturbed_ruin(wait, claims, premium, volatilities, u):
    """With a Brownian part, the slopes in the phases of the wait join the unknowns."""
    (alpha, T, exits), (beta, S, claim_exits) = wait, claims
    n, m, rows = len(T), len(S), np.arange(len(volatilities))[:, None]
    values = np.vstack(
        [np.eye(n, 2 * n + m, n + m), np.hstack([np.outer(claim_exits, alpha), S, np.zeros((m, n))])]
    )
    slopes = (
        -np.hstack([T, np.outer(exits, beta), premium * np.eye(n)]) * 2 / volatilities[:, None, None] ** 2
    )
    roots, vectors = np.linalg.eig(np.concatenate([values + np.zeros((len(rows), 1, 1)), slopes], axis=1))
    decaying = np.argsort(roots.real)[:, : n + m]
    roots, vectors = roots[rows, decaying], vectors[rows, :, decaying]
    amounts = np.linalg.solve(vectors[..., : n + m].mT, np.ones(n + m)) * (vectors[..., :n] @ alpha)
    return np.einsum("pk,pku->pu", amounts, np.exp(roots[..., None] * u)).real


def barrier_values(wait, claims, premiums, u, delta, sections):
    """The dividends at the best barrier: a scan for the highest peak, then golden sections."""
    (roots, vectors), n = _surplus_modes(wait, claims, premiums, delta), len(wait[0])
    paid, at_start = np.arange(roots.shape[1]) < n, wait[0] @ vectors[:, :n]

    def value(b):
        # Growing modes are anchored at the barrier, so that none overflows.
        b = b[..., None]
        at_zero = np.where(roots.real > 0, -roots * b, 0)
        ends = roots * np.exp(at_zero + roots * b), np.exp(at_zero)
        conditions = vectors * np.where(paid[:, None], *(end[..., None, :] for end in ends))
        modes = at_start * np.exp(at_zero + roots * np.minimum(u, b))
        return (modes * np.linalg.solve(conditions, 1.0 * paid)).sum(-1).real + np.maximum(u - b[..., 0], 0)

    levels = np.geomspace(0.5, 50, 12)
    heights = value(levels[:, None])
    is_peak = (heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])
    peak = np.argmax(is_peak * heights[1:-1], axis=0)
    near, far = levels[peak], levels[peak + 2]
    best = near + _GOLDEN * (far - near)
    height = value(best)
    for _ in range(sections):
        trial = near + _GOLDEN * (best - near)
        found = value(trial)
        gains = found > height
        near, far = np.where(gains, near, far), np.where(gains, best, trial)
        best, height = np.where(gains, trial, best), np.maximum(found, height)
    return np.maximum(height, value(0 * premiums))


def poisson_ruin(probs, rates, premium, u):
    """Pollaczek and Khinchine's formula at a Poisson rate of 1, for a hyperexponential law in each row."""
    ladder = probs / (rates * premium)
    roots, vectors = np.linalg.eig(rates[..., None] * (ladder[:, None] - np.eye(len(probs))))
    amounts = np.einsum("ki,kij->kj", ladder, vectors) * np.linalg.solve(vectors, np.ones(len(probs)))
    return np.einsum("kj,kju->ku", amounts, np.exp(roots[..., None] * u)).real
