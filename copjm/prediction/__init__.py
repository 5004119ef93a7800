"""Dynamic survival predictions, their accuracy and validation, and residuals. Arrays only."""
