"""The distribution of the claims on a lattice, for claim laws with atoms, corners or no cheap transform.

The method is the FFT with exponential tilting (Grübel and Hermesmeier, 1999).
"""
