"""The one error and the one warning that users are meant to see."""

import warnings


class InputError(ValueError):
    """Something that the user can mend. The message names the place and the remedy."""


class HabsmcWarning(UserWarning):
    """Something assumed, left out or not to be trusted."""


def warn(message: str) -> None:
    warnings.warn(message, HabsmcWarning, stacklevel=3)
