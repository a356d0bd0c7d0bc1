"""The package's own exception and warning."""


class InputError(ValueError):
    """A series, file, model or setting that cannot be used. The message names the cause."""


class JaxcarmaWarning(UserWarning):
    """A result that may not be trustworthy. The message says what to do."""
