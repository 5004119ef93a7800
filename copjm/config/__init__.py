"""Turns YAML into frozen, validated settings."""
