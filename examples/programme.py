"""From the Danish fire claims to a broker's quote for three layers, and to the insurer's net result."""

from pathlib import Path

import jax
import numpy as np
from danish import YEARS, check, losses_and_years, simulated_claims
from matplotlib import pyplot
from scipy import stats

import phjax as ph
from phjax.reinsurance import Layer

ph.enable_x64()
THRESHOLD, SHIFT, DRAWS = 10.0, 0.25, 200_000

losses, _ = losses_and_years()
large, rate = losses[losses > THRESHOLD], len(losses) / YEARS
tail = ph.fit_law(large, ph.GeneralizedPareto, minimum=THRESHOLD).law
claims = ph.splice(ph.Empirical(losses), tail, THRESHOLD, len(large) / len(losses))
gross = ph.CompoundPoisson(rate, claims)
print(
    f"{rate:.1f} fires a year of 2 million DKK or more: as observed up to {THRESHOLD:g}, and then\n{tail}\n"
)

layers = {
    "first": Layer(retention=15.0, limit=15.0, aggregate_deductible=30.0, reinstatement_rates=[0, 0.5, 1]),
    "second": Layer(retention=30.0, limit=30.0, reinstatement_rates=[1.0, 1.0]),
    "top": Layer(retention=60.0, limit=190.0, share=0.9, reinstatement_rates=[1.0]),
}
quote = ph.reinsurance.quote(gross, layers, t=1.0, distortion=ph.pricing.wang(SHIFT))
print(f"The quote, under Wang's transform with a shift of {SHIFT}\n{quote}\n")

years = ph.reinsurance.scenarios(gross, layers, jax.random.key(0), DRAWS, t=1.0, premiums=quote["premium"])
cost = years["net"] + years["reinstatement_premiums"] + quote["premium"].sum()
results = {
    "gross": years.total(),
    "net": ph.Empirical(years["net"]),
    "net and all premiums": ph.Empirical(cost),
}
periods = np.array([2, 10, 100, 200])
by_period = np.array([law.quantile(1 - 1 / periods) for law in results.values()]).T
print(ph.Table({f"1 in {n}": row for n, row in zip(periods, by_period, strict=True)}, list(results)), "\n")

Path("output").mkdir(exist_ok=True)
figure, axes = pyplot.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
ph.plot.tower(layers, ax=axes[0])
ph.plot.return_periods(years, ax=axes[1])
figure.savefig("output/programme.png", dpi=110)

# The same again, by a plain simulation.
rng = np.random.default_rng(0)


def draw(count):
    sizes = rng.choice(losses, count)
    is_large = sizes > THRESHOLD
    sizes[is_large] = stats.genpareto(tail.shape, THRESHOLD, tail.scale).rvs(is_large.sum(), rng)
    return sizes


def wang_mean(draws):
    chances = stats.norm.cdf(stats.norm.ppf(np.linspace(1, 0, len(draws) + 1)) + SHIFT)
    return np.sort(draws) @ -np.diff(chances)


def var(draws):
    return np.quantile(draws, 0.995)


year, sizes = simulated_claims(rng, np.full(DRAWS, rate), draw)
plain_net = np.bincount(year, sizes, DRAWS)
plain_premiums = np.zeros(DRAWS)
print(f"{'':<44}{'phjax':>10}{'NumPy':>10}")
for i, (name, layer) in enumerate(layers.items()):
    terms = jax.tree.map(np.asarray, layer)
    total = np.bincount(year, np.clip(sizes - terms.retention, 0, terms.limit), DRAWS)
    most = len(terms.reinstatement_rates) + 1
    used = np.clip((total - terms.aggregate_deductible) / terms.limit, 0, most)
    paid = terms.share * terms.limit * used
    multiple = 1 + np.clip(used[:, None] - np.arange(most - 1), 0, 1) @ terms.reinstatement_rates
    check(f"{name}: expected", quote["expected"][i], np.mean, paid)
    check(f"{name}: chance of exhaustion", quote["exhaustion_probability"][i], np.mean, used == most)
    check(f"{name}: premium", quote["premium"][i], lambda a, b: wang_mean(a) / wang_mean(b), paid, multiple)
    plain_net, plain_premiums = plain_net - paid, plain_premiums + float(quote["premium"][i]) * multiple
error = ph.summary(years)["VaR_200_error"][-2]
check("net, 1 in 200", by_period[-1, 1], var, plain_net, our_error=error)
check("net and all premiums, 1 in 200", by_period[-1, 2], var, plain_net + plain_premiums, our_error=error)
print("\nThe figure is in output/programme.png")
