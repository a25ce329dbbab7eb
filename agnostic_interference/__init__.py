"""At least how many units of a randomized experiment were affected by others' treatment?

Start with :class:`InterferenceModel`. The method is from David Choi, "Agnostic Characterization
of Interference in Randomized Experiments".
"""

from . import _old_paths, datasets
from ._design.clusters import Clustered, TwoStage
from ._design.custom import Custom
from ._design.units import Bernoulli, Complete, Stratified
from ._errors import (
    DataError,
    DataWarning,
    DesignError,
    FormulaError,
    InterferenceError,
    InterferenceWarning,
    NotEstimableError,
    OptionError,
    SimulationError,
    SmallSampleWarning,
    SolverWarning,
    TooLargeError,
)
from ._inputs.networks.network import Network
from ._limits import set_limits
from ._options import Simulated, Solver
from ._planning.power import power
from ._planning.result import PowerResult
from ._results.compare import compare
from ._results.document import Summary
from ._results.result import InterferenceResult
from ._version import __version__
from .model import InterferenceModel

_old_paths.register()

__all__ = [
    "Bernoulli",
    "Clustered",
    "Complete",
    "Custom",
    "DataError",
    "DataWarning",
    "DesignError",
    "FormulaError",
    "InterferenceError",
    "InterferenceModel",
    "InterferenceResult",
    "InterferenceWarning",
    "Network",
    "NotEstimableError",
    "OptionError",
    "PowerResult",
    "Simulated",
    "SimulationError",
    "SmallSampleWarning",
    "Solver",
    "SolverWarning",
    "Stratified",
    "Summary",
    "TooLargeError",
    "TwoStage",
    "__version__",
    "compare",
    "datasets",
    "power",
    "set_limits",
]
