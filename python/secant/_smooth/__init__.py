"""`minimize`."""
