"""A study on many machines: jobs for Slurm, and folders brought together."""
