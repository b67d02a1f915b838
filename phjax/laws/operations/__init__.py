"""Laws that are built from other laws."""
