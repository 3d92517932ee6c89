"""The small languages of option values: lists, pairs and rate families."""

import math
from collections.abc import Sequence
from typing import Any

import typer

from jaxinc.errors import InputError

_LONGEST_LIST = 100_000


def number(flag: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise InputError(f"{flag}: {text.strip()!r} is not a number.")
    return value


def numbers(flag: str, text: str) -> list[float]:
    """Numbers and ranges between commas. START:STOP:STEP includes STOP if a step lands on it."""
    found: list[float] = []
    for item in text.split(","):
        parts = [number(flag, part) for part in item.split(":")]
        if len(parts) == 1:
            found += parts
            continue
        if (
            len(parts) != 3
            or not all(map(math.isfinite, parts))
            or parts[2] <= 0
            or parts[1] < parts[0]
        ):
            raise InputError(f"{flag}: {item!r} is not START:STOP:STEP with a positive step.")
        start, stop, step = parts
        if (stop - start) / step + len(found) > _LONGEST_LIST:
            raise InputError(f"{flag}: {item!r} has more than {_LONGEST_LIST:,} values.")
        steps = math.floor((stop - start) / step + 1e-9)
        found += [float(f"{start + k * step:.13g}") for k in range(steps + 1)]
    return found


def names(texts: Sequence[str] | str | None) -> list[str]:
    """Names between commas, from an option that may be repeated."""
    items = [texts] if isinstance(texts, str) else texts or []
    return list(
        dict.fromkeys(name.strip() for text in items for name in text.split(",") if name.strip())
    )


def pairs(flag: str, texts: Sequence[str] | None, form: str) -> dict[str, str]:
    """KEY=VALUE, from an option that may be repeated."""
    found: dict[str, str] = {}
    for text in texts or []:
        key, _, value = (part.strip() for part in text.partition("="))
        if not key or not value:
            raise InputError(f"{flag} takes {form}; got {text!r}.")
        if found.setdefault(key, value) != value:
            raise InputError(f"{flag} gives {key} twice.")
    return found


def rate_family(flag: str, text: str, **common: Any) -> Any:
    """spline, spline:DF, gompertz, weibull, constant or piecewise:CUTS."""
    import jaxinc as ji

    kind, colon, detail = text.strip().lower().partition(":")
    plain = {
        "spline": ji.Spline,
        "gompertz": ji.Gompertz,
        "weibull": ji.Weibull,
        "constant": ji.Constant,
    }
    if kind in plain and not colon:
        return plain[kind](**common)
    if kind == "spline" and detail.isdecimal():
        return ji.Spline(int(detail), **common)
    if kind == "piecewise" and detail:
        return ji.Piecewise(numbers(flag, detail), **common)
    raise InputError(
        f"{flag} must be spline, spline:DF, gompertz, weibull, constant or piecewise:CUTS; "
        f"got {text!r}."
    )


def takes(metavar: str, help: str, default: Any = None, **more: Any) -> Any:
    """An option with a value. Without a `metavar`, the help shows its type or its choices."""
    return typer.Option(default, metavar=metavar or None, help=help, **more)


def switch(flag: str, help: str) -> Any:
    return typer.Option(False, flag, help=help)
