"""The spectral bundle method."""
