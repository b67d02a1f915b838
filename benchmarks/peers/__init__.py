"""What phjax is timed against. The hand-written peers check no error: they are told their settings."""
