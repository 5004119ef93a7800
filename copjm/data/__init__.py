"""Turns users' files into tables, the tables into a validated cohort, and the cohort into the model's matrices."""
