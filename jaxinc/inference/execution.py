"""Where and how replicates are computed. None of it changes a number."""

from dataclasses import dataclass
from typing import Any

from jaxinc.inference.devices import devices_for


@dataclass(frozen=True, eq=False)
class Execution:
    """The options of that name in `bootstrap`."""

    batch_size: int | None = None
    progress: bool | None = None
    device: Any = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.client is None:  # Some results draw their replicates only once they are asked.
            devices_for(self.device)
