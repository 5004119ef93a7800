"""Spreads a study over many machines: it submits jobs to Slurm, and merges folders."""
