"""The model that a study draws from, and the true values that its candidates are held to."""
