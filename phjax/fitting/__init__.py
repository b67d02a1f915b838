"""Maximum likelihood and other ways to arrive at a phase-type law."""
