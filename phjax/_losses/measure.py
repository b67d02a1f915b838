"""The measures that can be asked of the distribution of a total."""

import enum


class Measure(enum.IntEnum):
    """What is asked of the total."""

    SF = 0
    CDF = 1
    PDF = 2
    STOP_LOSS = 3
    QUANTILE = 4
    TVAR = 5


def takes_levels(measure: Measure) -> bool:
    return measure in (Measure.QUANTILE, Measure.TVAR)


def trivial_point(measure: Measure) -> float:
    """A point or level at which the measure is known without any work."""
    return 0.0 if takes_levels(measure) else -1.0
