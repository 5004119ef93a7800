"""A summary's figures, as PDF and PNG."""
