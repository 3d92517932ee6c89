"""What a report says of each design. A result from `designs.NAME` is told by `accounts.NAME`.

Each module has `HEADINGS` and three functions:

- `quantities(result, level)`: the tables of estimates that are reported unless others are given.
- `details(result)`: attrition and diagnostics, by their headings.
- `account(result, asked)`: the method and the assumptions, in words.
"""

from importlib import import_module
from typing import Any

from jaxinc.errors import InputError
from jaxinc.inference.results import Result


def design_of(result: Any) -> Any:
    """The module that tells of this result."""
    if not isinstance(result, Result):
        raise InputError(
            f"A report takes a fit, a bootstrap or a posterior; got a {type(result).__name__}."
        )
    homes = (kind.__module__.split(".") for kind in type(result.model).__mro__)
    name = next(home[2] for home in homes if home[:2] == ["jaxinc", "designs"])
    return import_module(f"jaxinc.report.accounts.{name}")
