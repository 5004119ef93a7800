"""Carries out a config: `simulated` for a study, `observed` for a data set, and `store` for the results folder."""
