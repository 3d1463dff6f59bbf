"""The left of a formula: its values, its bounds, its rounding, and the way back to its column."""
