"""Where a model of tabulated counts differs from one of the episodes, and says so."""

import numpy as np
import pandas as pd

from jaxinc.designs.multistate.assembly import Assembly
from jaxinc.errors import InputError, option, warn


def check_assembly(assembly: Assembly) -> None:
    for covariates in assembly.terms._covariates:
        if covariates._spec is not None and covariates._spec.transform_state:
            raise InputError(
                f"{next(iter(covariates._spec.transform_state))} depends on the values of all "
                "episodes, which counts do not keep. Use the column as it is."
            )
        for name, column in covariates.frame.items():
            refuse_continuous(name, column)
    if assembly.stepped:
        return
    spells = assembly.data.spells
    if spells.start.min() == spells.start.max():
        raise InputError(
            f"A smooth rate needs counts in several bands of age. Tabulate with narrow "
            f"{option('cuts')}, such as one a year."
        )
    warn(
        "The follow-up is tabulated, so a smooth rate is taken at the middle of each band of age, "
        f"which is up to {np.max(spells.stop - spells.start):.3g} wide. The narrower the bands, "
        "the closer the fit is to that of the episodes."
    )


def refuse_continuous(name: str, values: pd.Series) -> None:
    if not isinstance(values.dtype, pd.CategoricalDtype) and values.nunique() > 2:
        raise InputError(
            f"The covariate {name!r} has {values.nunique():,} different numbers, and counts "
            "cannot carry a continuous covariate. If the numbers are codes, give it under "
            f"{option('strata')}. Otherwise put it into named bands, or analyse a sample in memory."
        )
