"""The commands: flags, printing and exit codes."""
