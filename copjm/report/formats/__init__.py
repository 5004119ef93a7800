"""Writes tables as text, Markdown, LaTeX and CSV. Each format escapes all text, since any may come from a user."""
