"""Finds users' own methods, tells when their code has changed, and calls them."""
