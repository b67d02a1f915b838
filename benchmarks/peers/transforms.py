"""Transforms and their inversion, in NumPy and SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

_NEWTON_STEPS = 5


def renewal_transform(wait, claim_transform, s, t, delta, tolerance):
    """E exp(-s Z(t)), with t on a last axis. All s and delta go into one system, to spare Python's time."""
    (alpha, T, exits), shape = wait, np.broadcast_shapes(np.shape(s), np.shape(delta))
    moves = np.vstack([T.T, exits])

    def slope(time, state):
        flows = (moves @ state.view(float).reshape(len(T), -1)).view(complex)
        renewals = flows[-1] * claim_transform(s * np.exp(-delta * time)).ravel()
        for phase in np.flatnonzero(alpha):
            flows[phase] += alpha[phase] * renewals
        return flows[:-1].ravel()

    start = np.repeat(alpha + 0j, np.prod(shape))
    path = solve_ivp(slope, (0, t[-1]), start, "DOP853", t, rtol=tolerance, atol=tolerance).y
    return path.reshape(len(T), *shape, -1).sum(0)


def frequencies(reach, terms):
    """Those of a square wave, which is the sign of y for |y| below the reach."""
    return np.pi * (2 * np.arange(terms) + 1) / reach


def var_and_distance(transform, reach, p, guess):
    """The quantile x and E |Z - x|, from E exp(-i w Z) at the `frequencies` on a last axis."""
    w, x = frequencies(reach, transform.shape[-1]), guess
    for _ in range(_NEWTON_STEPS):
        turned = transform * np.exp(1j * np.multiply.outer(x, w))
        sf, density = 1 / 2 - turned.imag @ (2 / reach / w), turned.real.sum(-1) * 2 / reach
        x = x + sf / density * np.log(sf / (1 - p))
    return x, reach / 2 - turned.real @ (4 / reach / w**2)


def talbot(transform, t, nodes):
    """The fixed Talbot rule, at all times at once."""
    angle = np.pi * np.arange(1, nodes) / nodes
    cotangent = 1 / np.tan(angle)
    z = 0.4 * nodes * np.append(1, angle * (cotangent + 1j))
    weights = np.exp(z) * np.append(1 / 2, 1 + 1j * (angle * (1 + cotangent**2) - cotangent))
    return 0.4 / t * (transform(z / t[:, None]) @ weights).real
