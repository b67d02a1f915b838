"""Matrix functions that batch, differentiate and lower for any device."""

from phjax.linalg.functions import dickson_hipp, expm, expm_action, kron_integral, kron_sum

__all__ = ["dickson_hipp", "expm", "expm_action", "kron_integral", "kron_sum"]
