"""A module for each format. Each escapes all text, since any of it may come from a user."""
