"""Fits with each kind of tail, and the choice among them."""
