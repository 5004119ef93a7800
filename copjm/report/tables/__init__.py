"""Tables for people, filled from a summary's measures. `formats` writes them out."""
