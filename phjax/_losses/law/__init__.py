"""The whole law of a total as numbers: its atoms, a mesh for the rest, and its far tail."""
