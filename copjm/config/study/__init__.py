"""The settings of a simulation study."""
