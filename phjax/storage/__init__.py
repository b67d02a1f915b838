"""Laws, models and fits as JSON. Loading builds them through their own checks and runs no code."""

from phjax.storage.files import load, save
from phjax.storage.schema import FORMAT_VERSION

__all__ = ["FORMAT_VERSION", "load", "save"]
