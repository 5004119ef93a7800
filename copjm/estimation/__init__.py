"""Maximum likelihood: starting values, Newton's method, standard errors and tests."""
