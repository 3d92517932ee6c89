"""Where and how replicates are computed. None of it changes a number."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Execution:
    """The options of that name in `bootstrap`."""

    batch_size: int | None = None
    progress: bool | None = None
    device: Any = None
    client: Any = None
