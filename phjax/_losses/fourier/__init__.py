"""The distribution of the claims by Fourier inversion of their transform, for smooth claim laws."""
