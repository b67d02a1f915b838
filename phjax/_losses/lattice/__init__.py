"""The distribution of the claims on a lattice, for claim laws with atoms, corners or no cheap transform."""
