"""Looking at runs: `trace` and `compare`."""
