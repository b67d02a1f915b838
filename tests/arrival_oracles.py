"""Curves and Markovian arrivals by routes that share nothing with the package."""

import numpy as np
from scipy import integrate, linalg


def steps_of(curve, t):
    """The times and values of a number or a curve, written out up to t."""
    if np.isscalar(curve):
        return np.zeros(1), np.array([curve])
    times, values = np.asarray(curve.times), np.asarray(curve.values)
    if curve.period is not None:
        cycles = np.arange(int(t / curve.period) + 1)
        times, values = (times + float(curve.period) * cycles[:, None]).ravel(), np.tile(values, len(cycles))
    return times[times < t], values[times < t]


def pieces(delta, rate, t):
    """The start, the length, the force, the discount factor at the start and the rate of each."""
    curves = steps_of(delta, t), steps_of(rate, t)
    starts = np.union1d(curves[0][0], curves[1][0])
    forces, rates = (values[np.searchsorted(times, starts, "right") - 1] for times, values in curves)
    lengths = np.diff(starts, append=t)
    return zip(
        starts, lengths, forces, np.exp(forces * lengths - np.cumsum(forces * lengths)), rates, strict=True
    )


def discount_nodes(delta, rate, t, count=24):
    """Discount factors, and the expected number of Poisson claims at each."""
    x, w = np.polynomial.legendre.leggauss(count)
    parts = [(v * np.exp(-f * h * (x + 1) / 2), r * h * w / 2) for _, h, f, v, r in pieces(delta, rate, t)]
    return map(np.concatenate, zip(*parts, strict=True))


def poisson_transform(rate, mixing, claim_transform, t, delta):
    factors, counts = discount_nodes(delta, rate, t)

    def transform(s):
        logs = (claim_transform(np.multiply.outer(s, factors)) - 1) @ counts
        return np.exp(-np.log1p(-(mixing**2) * logs) / mixing**2 if mixing else logs)

    return transform


def stationary(generator):
    ones = np.ones(len(generator))
    return linalg.solve(np.transpose(generator) + np.outer(ones, ones), ones)


def markov_transform(entry, D0, marks, claim_transforms, t, delta):
    def transform(s):
        rows = np.tile(entry, len(s)).astype(s.dtype)
        for _, length, force, factor, _ in pieces(delta, 1.0, t):

            def slope(tau, flat, force=force, factor=factor):
                p, points = flat.reshape(len(s), -1), s * factor * np.exp(-force * tau)
                gains = [L(points)[:, None] * (p @ D) for D, L in zip(marks, claim_transforms, strict=True)]
                return (p @ D0 + sum(gains)).ravel()

            rows = integrate.solve_ivp(slope, (0, length), rows, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
        return rows.reshape(len(s), -1).sum(1)

    return transform


def survival(transform, x, period, terms=1200):
    """By a damped Fourier series under an exponential filter, for x well inside the period."""
    k = np.arange(terms)
    s = (26 + 2j * np.pi * k) / period
    weights = (1 - transform(s)) / s * np.exp(-36 * (k / terms) ** 8) * np.where(k, 2, 1) / period
    return (np.exp(np.multiply.outer(x, s)) @ weights).real


def taylor_moments(transform, radius, highest):
    """Cauchy's formula, on a circle within which the moment generating function exists."""
    circle = radius * np.exp(2j * np.pi * np.arange(32) / 32)
    k = np.arange(highest + 1)
    return np.fft.fft(transform(-circle)).real[k] / 32 / radius**k * np.cumprod(np.maximum(k, 1))


def whole_number_chances(entry, D0, marks, sizes, t, levels):
    """P(total = 0, 1, ...) where each mark has one whole size, from the chain on total and phase."""
    counting = np.kron(np.eye(levels), D0)
    counting += sum(np.kron(np.eye(levels, k=size), D) for D, size in zip(marks, sizes, strict=True))
    return (np.kron(np.eye(levels)[0], entry) @ linalg.expm(counting * t)).reshape(levels, -1).sum(1)
