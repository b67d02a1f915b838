"""First passages of the surplus process, on which the ruin and dividend views are built."""
