"""Models of rewards and outcomes. The public ones are the quadratic model and its estimators."""

from typing import TYPE_CHECKING

from cmore._storage.records import RECORDS
from cmore._util.lazy import lazy_names

if TYPE_CHECKING:
    from cmore.models.quadratic.apg import APG
    from cmore.models.quadratic.model import QuadraticModel
    from cmore.models.quadratic.nuclear import NuclearNorm
    from cmore.models.quadratic.ridge import Ridge, RidgePCA
    from cmore.models.quadratic.selection import CrossValidated

__all__ = ["APG", "CrossValidated", "NuclearNorm", "QuadraticModel", "Ridge", "RidgePCA"]

# They load on first use, as an `ask` needs this package's Gaussian process and no SciPy.
__getattr__ = lazy_names(__name__, {name: RECORDS[name][0] for name in __all__})
