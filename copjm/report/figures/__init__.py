"""The figures of a summary, which are written as PDF and PNG."""
