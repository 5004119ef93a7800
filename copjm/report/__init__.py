"""Stored results to measures, tables, figures and the page."""
