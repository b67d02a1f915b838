"""Derivative rules of our own, and the interpreter that runs a derivative on NumPy."""
