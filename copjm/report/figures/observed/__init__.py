"""The figures of a real data set."""
