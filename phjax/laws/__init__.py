"""Probability laws for waits and claims."""
