"""Learning which functions of the parameters a question means, by listening as it is answered."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from jaxinc.inference.quantity import Limits, Quantity


class Asked(NamedTuple):
    """A question that a result has answered."""

    result: object
    quantity: Quantity
    level: float
    interval: str
    limits: Limits


_listeners: ContextVar[tuple[list[Asked], ...]] = ContextVar("listeners", default=())


@contextmanager
def listening() -> Iterator[list[Asked]]:
    """Gather the quantities behind the tables that are made inside the block."""
    asked: list[Asked] = []
    token = _listeners.set((*_listeners.get(), asked))
    try:
        yield asked
    finally:
        _listeners.reset(token)


def tell(answered: Asked) -> None:
    """Pass an answer to every `listening` block that is open."""
    for asked in _listeners.get():
        asked.append(answered)
