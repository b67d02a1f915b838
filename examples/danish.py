"""What the examples on the Danish fires share: the data, and a check against a plain simulation."""

import csv
from pathlib import Path

import numpy as np

YEARS = 11
_GROUPS = 20  # of simulated years, whose scatter gives the standard error


def losses_and_years():
    """In million DKK, and from 0 for 1980. The early years lack the fires below 2, so those are left out."""
    with (Path(__file__).parent / "data/danish_fire.csv").open() as file:
        rows = [(float(row["loss"]), int(row["date"][:4]) - 1980) for row in csv.DictReader(file)]
    losses, years = np.array(rows).T
    return losses[losses >= 2], years[losses >= 2].astype(int)


def simulated_claims(rng, rates, draw):
    """The year of each claim, and its size, for a Poisson rate in each year."""
    years = np.repeat(np.arange(len(rates)), rng.poisson(rates))
    return years, draw(len(years))


def check(label, ours, statistic, *columns, our_error=0.0):
    """Print a figure beside the same statistic of plainly simulated years."""
    groups = [statistic(*(column[i::_GROUPS] for column in columns)) for i in range(_GROUPS)]
    theirs, error = statistic(*columns), np.std(groups, ddof=1) / np.sqrt(_GROUPS)
    remark = "" if abs(ours - theirs) <= 4 * np.hypot(error, our_error) else "  UNEXPLAINED"
    print(f"{label:<44}{float(ours):10.5g}{theirs:10.5g} ± {error:.2g}{remark}")
