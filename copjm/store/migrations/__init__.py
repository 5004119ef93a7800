"""Migrates format 1, which releases 1.0 and 1.1 wrote, to format 2. No other code knows of older folders.

Reading changes no file: `configs` and `results` give what was read the form of today's. The first write to a folder
records the `files` that copjm had written there, and raises the folder's format.
"""

FIRST_FORMAT = 1  # its runs and fits do not state their format
