"""What is a mean worth? `Estimate`, running summaries and score-function gradients."""
