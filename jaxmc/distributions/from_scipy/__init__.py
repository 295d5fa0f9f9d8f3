"""SciPy's laws, as built-in ones. `scipy.stats` is slow to import, so it is loaded on first use."""
