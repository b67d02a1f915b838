"""The corollaries of Feng (2009), A Matrix Operator Approach to the Analysis of Ruin-Related Quantities.

The paper has no tables, so its closed forms stand in the place of printed figures.
"""

import jax.numpy as jnp
import numpy as np
from side_by_side import compare

import phjax as ph

ph.enable_x64()

wait, claims = ph.coxian([3.0, 1.0], [0.6]), ph.erlang(2, 2.0)
model, premium, delta, u = ph.CompoundRenewal(wait, claims), 1.3, 0.05, np.array([0.0, 1.0, 5.0])
R = ph.ruin.ladder_matrix(model, delta, premium=premium)
print(f"The paper calls R symmetric, which it is not in general:\n{np.round(R, 4)}")

# Corollary 5.2: the first drop below the start is phase-type, with this defective entry vector.
overlap = ph.linalg.kron_integral(-R, claims.T, np.inf)
drop = jnp.kron(wait.alpha, claims.alpha) @ overlap @ jnp.kron(wait.exit_rates[:, None], jnp.eye(2)) / premium
# Corollary 5.3: so is the sum of all the drops.
all_drops = ph.PhaseType(drop, claims.T + jnp.outer(claims.exit_rates, drop))
# Corollary 5.5: the claims paid until ruin.
paid = (
    claims.mean()
    * wait.alpha
    @ jnp.linalg.solve(R, wait.exit_rates)
    / (premium * (1 - drop.sum()))
    * all_drops.cdf(u)
)


# Theorem 3.2 at a surplus of zero, for an exponential utility.
def utility(surplus):
    return -jnp.expm1(-surplus)


at_zero = wait.alpha @ ph.linalg.dickson_hipp(utility, R, 0.0).sum(1) / premium

computed = [
    ph.ruin.time_transform(model, u, delta, premium=premium),
    ph.ruin.claims_until_ruin(model, u, delta, premium=premium),
    ph.ruin.running_cost(model, u, delta, utility, premium=premium),
]
closed_forms = [*np.round([all_drops.sf(u), paid], 7), [round(float(at_zero), 7), None, None]]
compare("By initial surplus", ["time of ruin", "claims paid", "utility"], u, computed, closed_forms, 1e-6)
