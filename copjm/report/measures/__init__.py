"""The numbers in a summary, as tidy tables."""
