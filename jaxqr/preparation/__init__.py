"""A design as the sampler's input: sorted, standardised and tiled."""
