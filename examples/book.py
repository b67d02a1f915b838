"""From the Danish fires to the capital of a dependent book, each line's part in it, and what moves that.

The file has no lines of business, so three bands of size stand in for them.
"""

import jax
import numpy as np
from danish import YEARS, check, losses_and_years, simulated_claims
from scipy import stats

import phjax as ph

ph.enable_x64()
P, DRAWS, POLICY_LIMIT = 0.995, 200_000, 300.0
BANDS = {"small": (2.0, 4.0), "medium": (4.0, 10.0)}

losses, years = losses_and_years()
counts = np.bincount(years)
mixing = np.sqrt(counts.var(ddof=1) - counts.mean()) / counts.mean()
observed = {name: losses[(losses >= low) & (losses < high)] for name, (low, high) in BANDS.items()}
large = losses[losses >= 10]
index = len(large) / np.log(large / 10).sum()
laws = {name: ph.Empirical(sizes) for name, sizes in observed.items()}
laws["large"] = ph.layer(ph.Pareto(index, 10.0), limit=POLICY_LIMIT)
rates = {name: len(sizes) / YEARS for name, sizes in (observed | {"large": large}).items()}
lines = {name: ph.CompoundPoisson(rates[name], law) for name, law in laws.items()}

book = ph.Portfolio(lines, mixing=mixing)
exact = ph.summary(book)
print(f"The yearly counts vary as with a mixing of {mixing:.3f}, which the lines share. Exactly:\n{exact}\n")

assets, mean = exact["VaR_200"][-1], exact["mean"][-1]
total = ph.aggregate.law(book, t=1.0)
distortion = ph.pricing.calibrate(total, ph.pricing.wang, 1.08 * mean, assets=assets)
parts = ph.pricing.allocate(book, distortion, t=1.0, assets=assets)
premiums = np.array(list(parts.values()))
print(f"A loading of 8% on assets of {assets:,.0f} is {distortion}, and falls on the lines thus:")
print(ph.Table({"premium": premiums, "loss_ratio": exact["mean"][:-1] / premiums}, list(parts)), "\n")

# Now a regulator's view: the lines have their own mixings, and a Gaussian copula joins them.
apart = ph.Portfolio(
    {name: ph.CompoundPoisson(rates[name], law, mixing=mixing) for name, law in laws.items()}
)
PAIRS, CORRELATIONS = [(0, 1), (0, 2), (1, 2)], np.array([0.5, 0.25, 0.25])


def matrix(correlations):
    a, b, c = correlations
    return [[1, a, b], [a, 1, c], [b, c, 1]]


def capital(correlations):
    """Each line's part in the TVaR, less its mean."""
    drawn = ph.aggregate.scenarios(apart, jax.random.key(0), DRAWS, t=1.0, correlation=matrix(correlations))
    return jax.numpy.stack(list(ph.aggregate.allocate(drawn, P).values())) - exact["mean"][:-1]


needs, slopes = capital(CORRELATIONS), jax.jacfwd(capital)(CORRELATIONS)
columns = {f"{list(lines)[i]}-{list(lines)[j]}": 0.1 * slopes[:, k] for k, (i, j) in enumerate(PAIRS)}
print("Capital under the copula, and by its gradient what 0.1 more of each correlation would add:")
print(ph.Table({"capital": needs} | columns, list(lines)))
print("These are estimates, with sampling errors like those of the simulation below.\n")

# The same again, by a plain simulation.
rng = np.random.default_rng(0)
factors = rng.gamma(mixing**-2, mixing**2, DRAWS)
draws = {name: lambda n, sizes=sizes: rng.choice(sizes, n) for name, sizes in observed.items()}
draws["large"] = lambda n: np.minimum(10 * (1 + rng.pareto(index, n)), POLICY_LIMIT)
plain = np.array(
    [np.bincount(*simulated_claims(rng, rates[name] * factors, draw), DRAWS) for name, draw in draws.items()]
)
ordered, normals = np.sort(plain), rng.normal(size=(3, DRAWS))


def in_the_tail(own, whole):
    return own[whole > np.quantile(whole, P)].mean()


def premium(own, whole):
    order = np.argsort(whole)
    chances = stats.norm.cdf(stats.norm.ppf(np.linspace(1, 0, len(whole) + 1)) + float(distortion.parameter))
    weights, is_short = -np.diff(chances), whole[order] > float(assets)
    weights[is_short] = weights[is_short].mean()
    return weights @ (own * np.minimum(1, float(assets) / whole))[order]


def joined(correlations):
    """The simulated totals, put in the order of correlated normal draws."""
    ranks = stats.rankdata(np.linalg.cholesky(matrix(correlations)) @ normals, "ordinal", axis=1).astype(int)
    return np.take_along_axis(ordered, ranks - 1, 1)


def change(own, whole, lower_own, lower_whole):
    return in_the_tail(own, whole) - in_the_tail(lower_own, lower_whole)


step = np.array([0, 0.05, 0])
at, above, below = map(joined, (CORRELATIONS, CORRELATIONS + step, CORRELATIONS - step))
print(f"{'':<44}{'phjax':>10}{'NumPy':>10}")
for i, name in enumerate(lines):
    check(
        f"{name}: part in the TVaR, shared mixing",
        exact["allocated_200"][i],
        in_the_tail,
        plain[i],
        plain.sum(0),
    )
    check(f"{name}: premium", premiums[i], premium, plain[i], plain.sum(0))
    check(
        f"{name}: part in the TVaR, copula",
        needs[i] + exact["mean"][i],
        in_the_tail,
        at[i],
        at.sum(0),
        our_error=0.003 * needs[i],
    )
    pair = above[i], above.sum(0), below[i], below.sum(0)
    check(f"{name}: effect of small-large", columns["small-large"][i], change, *pair)
