"""The sampler's output: a labelled record of the draws, and its file."""
