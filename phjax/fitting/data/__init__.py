"""From a user's columns and dates to the rows of a likelihood."""
