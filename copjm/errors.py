"""Errors that users can act on. The command line prints their message, and no traceback."""


class CopjmError(Exception):
    """Every error that copjm raises on purpose is of this class."""

    exit_status = 1


class ConfigError(CopjmError):
    """A config, formula or argument is wrong."""

    exit_status = 2


class DataError(CopjmError):
    """A data file cannot be read, or its content does not suit the model."""

    exit_status = 2


class ResultsError(CopjmError):
    """A results folder cannot be read or written."""


class FitError(CopjmError):
    """Something was asked of a fit that did not converge."""
