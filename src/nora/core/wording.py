"""Numbers and lists as messages give them."""

from collections.abc import Iterable


def counted(number: int, noun: str) -> str:
    """Return such as "1 cell" or "1,200 cells"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(choices: Iterable[object], most: int = 12) -> str:
    """Join choices for a message, cutting a long list short."""
    names = [str(choice) for choice in choices]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
