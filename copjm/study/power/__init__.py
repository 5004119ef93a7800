"""Finds the number of subjects that gives a test a wanted power."""
