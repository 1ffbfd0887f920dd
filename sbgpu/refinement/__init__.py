"""Our addition to the papers: a wide factor of X, improved by gradient steps between oracle calls."""
