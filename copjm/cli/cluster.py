"""The commands for clusters."""

COMMANDS = ()
