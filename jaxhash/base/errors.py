"""The errors that jaxhash raises on purpose. Commands print these without a traceback."""


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message names the cause."""


class NumericalError(InputError):
    """Training gave no usable hash function for these data and settings."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message names the extra."""


USER_ERRORS = (InputError, MissingExtraError, OSError, MemoryError)
