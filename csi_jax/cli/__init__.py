"""The commands. This is the only part of the package that has flags."""
