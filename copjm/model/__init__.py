"""The mathematics of the model, on arrays only."""
