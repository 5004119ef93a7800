"""Draws one data set from a joint model."""
