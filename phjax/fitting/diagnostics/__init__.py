"""What is said of a fit: its tests, its cautions and its printed table."""
