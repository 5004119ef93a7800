"""Keeps the results folder. Every file is written whole under a temporary name, so nothing needs a lock."""
