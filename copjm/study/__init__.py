"""Designs and runs a Monte Carlo study, whose cells each have many replicates."""
