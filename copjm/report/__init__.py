"""Turns stored results into measures, those into tables and figures, and those into the page."""
