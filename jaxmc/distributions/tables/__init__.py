"""Laws given by measured data."""
