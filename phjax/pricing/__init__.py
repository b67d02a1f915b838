"""Prices by a distortion of the survival function, its calibration, and each line's part in a price."""

from phjax.pricing.allocation import allocate
from phjax.pricing.distortions import cost_of_capital, dual, proportional_hazard, tvar, wang
from phjax.pricing.prices import calibrate, price

__all__ = ["allocate", "calibrate", "cost_of_capital", "dual", "price", "proportional_hazard", "tvar", "wang"]
