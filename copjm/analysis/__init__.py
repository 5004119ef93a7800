"""Analyses one real data set."""
