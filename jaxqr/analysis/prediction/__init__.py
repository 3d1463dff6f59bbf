"""What a fit says of rows: quantiles, replicated counts and marginal effects."""
