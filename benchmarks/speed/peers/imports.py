"""No analysis: what any program with jaxinc's libraries waits for."""

from typing import Any


def startup(given: Any) -> Any:
    import diffrax  # noqa: F401
    import jax  # noqa: F401
    import pandas  # noqa: F401

    return dict
