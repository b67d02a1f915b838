"""Plumbing shared by the whole package: argument checks, broadcasting, loops and pytrees."""
