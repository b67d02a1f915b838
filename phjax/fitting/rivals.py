"""The best fit with each kind of tail, and whether the data can tell it from the one that was chosen."""

from dataclasses import dataclass, field

import jax

from phjax.fitting.data.observations import Observations

_BEYOND_THE_SAMPLE = 10  # the far quantile is exceeded once in this many samples of the same size
_LARGE_GAP = 2.0  # the factor between two far quantiles that is worth a warning


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rival:
    """The best fit with one kind of tail.

    Attributes:
        tail: Its kind.
        order: Its order.
        loglik: Its log-likelihood.
        aic: Akaike's criterion.
        bic: The Bayesian criterion.
        far_quantile: The value that is passed once in ten times as many observations as were fitted.
        is_rejected: Whether the largest values reject it.
        is_plausible: Whether the data support it about as well as the fit that was chosen.
    """

    tail: str = field(metadata={"static": True})
    order: int
    loglik: float
    aic: float
    bic: float
    far_quantile: float
    is_rejected: bool
    is_plausible: bool


def return_period(rows: Observations) -> int:
    """The return period of the far quantile, in observations."""
    return _BEYOND_THE_SAMPLE * round(rows.total)


def rival_caution(rivals: tuple[Rival, ...], chosen_tail: str, rows: Observations) -> str | None:
    chosen = next(one for one in rivals if one.tail == chosen_tail)

    def gap(one: Rival) -> float:
        low, high = sorted([one.far_quantile, chosen.far_quantile])
        return 1.0 if low == high else high / low

    other = max((one for one in rivals if one.is_plausible), key=gap, default=chosen)
    if gap(other) < _LARGE_GAP:
        return None
    return (
        f"The data do not settle the tail. One value in {return_period(rows):,} exceeds "
        f"{three_digits(chosen.far_quantile)} under the {chosen.tail} tail that was chosen, and "
        f"{three_digits(other.far_quantile)} under the {other.tail} tail, which they support about as well. "
        f"Work out the capital with tail={other.tail!r} at order {other.order} too."
    )


def three_digits(x: float) -> str:
    """With an exponent only for the largest and the smallest numbers."""
    return f"{float(f'{x:.3g}'):,.12g}"
