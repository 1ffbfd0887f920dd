"""Largest eigenvalues: estimated on the device, and bounded on the host."""
