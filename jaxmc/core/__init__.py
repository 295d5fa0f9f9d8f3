"""Private machinery that every sampler shares: bits, the retry loop, staging and failure."""
