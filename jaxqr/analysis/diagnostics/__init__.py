"""Whether to trust a fit: convergence, calibration, influence, sensitivity and the notes."""
