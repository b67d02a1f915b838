"""Ruin with interest by SciPy's ODE solver, with all the forces of interest in one system."""

import numpy as np
from scipy.integrate import solve_ivp

# The start is forgotten at the rate at which ruin decays, so 1e-10 takes this far above the last surplus.
_HEADROOM = 100.0


def ruin_with_interest(wait, claims, premium, forces, u, tolerance):
    """Riccati's equation for the first drop, from far above downward; then the claim phases upward."""
    (alpha, T, exits), (beta, S, claim_exits) = wait, claims
    shape, onsets = (len(forces), len(T), len(S)), np.outer(exits, beta)
    options = {"method": "DOP853", "rtol": tolerance}

    def riccati(x, flat):
        drop = flat.reshape(shape)
        rising = (T @ drop + onsets) / (premium + forces * x)[:, None, None]
        return -(rising + drop @ S + (drop @ claim_exits)[..., None] * (alpha @ drop)[:, None]).ravel()

    top = u[-1] + _HEADROOM
    drops = solve_ivp(
        riccati, (top, 0), np.zeros(np.prod(shape)), atol=tolerance / 100, dense_output=True, **options
    ).sol

    def ruin(x, after_claim):
        return ((alpha @ drops(x).reshape(shape)) * after_claim).sum(1)

    def upward(x, flat):
        after_claim = flat.reshape(len(forces), -1)
        return (after_claim @ S.T + ruin(x, after_claim)[:, None] * claim_exits).ravel()

    found = solve_ivp(upward, (0, u[-1]), np.ones(len(forces) * len(S)), t_eval=u, atol=1e-300, **options).y
    return np.column_stack(
        [ruin(x, flat.reshape(len(forces), -1)) for x, flat in zip(u, found.T, strict=True)]
    )
