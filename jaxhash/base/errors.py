"""The errors that jaxhash raises on purpose. Commands print these without a traceback."""


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message names the cause.

    >>> import jaxhash
    >>> jaxhash.load_dataset("digits", items="cells")
    Traceback (most recent call last):
    jaxhash.base.errors.InputError: digits: --items must be 'rows' or 'columns', not 'cells'
    """


class NumericalError(InputError):
    """Training gave no usable hash function for these data and settings.

    A sweep records such a trial as failed and goes on. Catching `InputError` catches this too:

    >>> issubclass(NumericalError, InputError)
    True
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message names the extra to install.

    Catching `ImportError` catches this too:

    >>> issubclass(MissingExtraError, ImportError)
    True
    """


USER_ERRORS = (InputError, MissingExtraError, OSError, MemoryError)
