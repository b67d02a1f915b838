"""Many horizons at one force, which share their Fourier nodes and so each pass in time."""
