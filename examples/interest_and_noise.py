"""What interest and noise do to the capital and the best dividend barrier of the Danish fire book."""

from pathlib import Path

import jax
import numpy as np
from danish import YEARS, check, losses_and_years
from matplotlib import pyplot

import phjax as ph

ph.enable_x64()
RETENTION, LOADING, RUIN, DELTA, START = 25.0, 0.1, 0.005, 0.08, 100.0
FORCES, VOLATILITIES = np.linspace(0, 0.06, 7), np.linspace(0, 60, 7)
PATHS, LONG_ENOUGH = 10_000, 25.0  # years, after which a surplus that is left has grown out of danger

losses, _ = losses_and_years()
kept, rate = np.minimum(losses, RETENTION), len(losses) / YEARS
book, premium = ph.CompoundPoisson(rate, ph.Empirical(kept)), (1 + LOADING) * rate * kept.mean()
# Dividends with interest need phase-type claims. The tables' first rows show the error of this stand-in.
stand_in = ph.CompoundPoisson(rate, ph.match_moments([np.mean(kept**k) for k in (1, 2, 3)]))
print(
    f"{rate:.1f} fires a year, as observed and kept up to {RETENTION:g} million DKK, for {premium:.1f} a year"
)

terms = {"interest": (FORCES, stand_in), "volatility": (VOLATILITIES, book)}
figure, panels = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
found = {}
for ax, (name, (values, model)) in zip(panels, terms.items(), strict=True):
    term = {"premium": premium, name: values}
    capital = ph.ruin.required_capital(book, RUIN, **term)
    best = ph.dividends.optimal_barrier(model, START, delta=DELTA, **term)
    found[name] = np.column_stack([values, capital, best.barrier, best.value])
    print(f"\n{name:>10}   capital   barrier dividends")
    for row in found[name]:
        print("{:10.2f}{:10.1f}{:10.1f}{:10.1f}".format(*row))
    ax.plot(values, capital, "o-", label=f"capital for a chance of ruin of {RUIN:.1%}")
    ax.plot(values, best.barrier, "s-", label=f"best barrier at δ = {DELTA:g}")
    ax.set(xlabel=name, title=f"The Danish book with {name}")
panels[0].set_ylabel("million DKK")
panels[0].legend()

print(f"\n{'':<44}{'phjax':>10}{'simulated':>10}")
for name, rows in found.items():
    value, capital, barrier, dividends = rows[3]
    term, key = {"premium": premium, name: value}, jax.random.key(0)
    ruined = ph.ruin.simulate(book, key, (PATHS,), capital, LONG_ENOUGH, **term).ruined
    check(f"ruin from that capital, {name} {value:g}", RUIN, np.mean, np.asarray(ruined))
    paid = ph.dividends.simulate(book, key, (PATHS // 20,), START, barrier, delta=DELTA, **term)
    check(f"dividends at that barrier, {name} {value:g}", dividends, np.mean, np.asarray(paid))

Path("output").mkdir(exist_ok=True)
figure.savefig("output/interest_and_noise.png", dpi=110)
print("\nThe figure is in output/interest_and_noise.png")
