"""The commands that set an analysis up."""

COMMANDS = ()
