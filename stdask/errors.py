"""The errors and the warning that stdask raises."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and is meant for the user."""


class RunError(RuntimeError):
    """A calculation cannot go on. The message names the cause and is meant for the user."""


class StdaskWarning(UserWarning):
    """A result may be less accurate than it looks."""
