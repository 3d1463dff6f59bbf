"""From a design to the record of a fit.

preparation   the design as this model's panel
shaping       which of its columns shape the law
digits        rounding that lets a saved fit compress
record        the draws of the first stage, and the curves of the second
leaning       which coefficients of a quantile lean on the first stage
ranges        how far a covariate may shape the law, or move a location
sampler       its chain, as the runner sees it
collection    the runner's results as that record
laplace       a record without a chain
parameters    that record's draws, by name
storage       that record in a file
"""
