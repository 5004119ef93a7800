"""The page report.html, which is one file that works offline and prints well."""
