"""A Monte Carlo study: its cells, their replicates, and the work that is still to do."""
