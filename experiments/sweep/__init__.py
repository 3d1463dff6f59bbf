"""Drawn models through `fit`, every method of `Fit`, and a file. Nothing but an `InputError` may escape."""
