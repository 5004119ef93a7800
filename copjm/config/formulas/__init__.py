"""The syntax of formulas, which is checked before any data are read."""
