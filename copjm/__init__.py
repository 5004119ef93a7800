"""Time-varying copula joint models of a longitudinal marker and a time to event."""
