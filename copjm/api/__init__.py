"""The functions behind both `import copjm` and the command line."""
