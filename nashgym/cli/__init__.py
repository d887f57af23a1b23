"""The `nashgym` command."""
