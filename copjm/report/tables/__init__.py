"""Tables for people: one model of a table, filled from a summary and written in several formats."""
