"""The error that a user can put right."""


class InputError(ValueError):
    """Data, a setting or a folder that cannot be used. The message names the cause and the fix."""
