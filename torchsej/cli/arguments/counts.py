"""The type of a flag that counts something."""

from argparse import ArgumentTypeError
from decimal import Decimal, InvalidOperation

_MOST_DIGITS = 18  # what torch's integers hold


class _WholeNumber:
    """Also reads `1e6`, so that a large request meets the limit that it breaks and not a syntax error."""

    def __call__(self, text: str | int) -> int:
        try:
            number = Decimal(text)
            if number.is_finite() and number.adjusted() < _MOST_DIGITS and number == int(number):
                return int(number)
        except InvalidOperation:
            pass
        raise ArgumentTypeError(f"Expected a whole number of at most {_MOST_DIGITS} digits, not {text!r}.")

    def __repr__(self) -> str:
        return "int"  # what `--help` shows


whole_number = _WholeNumber()
