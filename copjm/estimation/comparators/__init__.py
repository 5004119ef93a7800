"""The simple analyses beside which a joint model is judged."""
