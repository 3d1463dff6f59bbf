"""All that is particular to a joint fit of format 2, from jaxqr 0.1. See docs/reference/saved-fits.md.

Its chain had no first stage, from which to derive errors and probabilities. So `load` fits its table again, and the fit
then answers from both: what it reported is as it was saved, and all else comes from the refit.

record      what was saved, alone and beside its refit
view        the answers that come from what was saved
storage     both records in a file
"""
