"""The global search for a phase-type law."""
