"""Covariates, which scale the law of each value: the accelerated failure time model."""
