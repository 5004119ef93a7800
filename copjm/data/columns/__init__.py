"""Holds a table's columns as text, picks its rows, and reads each column as numbers, dates, times or categories."""
