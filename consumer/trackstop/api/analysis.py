"""`trackstop.analyze`"""

from typing import Unpack

from trackstop.api.results import Report
from trackstop.config.experiment_file import Spec, load_experiment
from trackstop.files import analysis
from trackstop.files.read.options import Flags


def analyze(spec: Spec, data: object, **flags: Unpack[Flags]) -> Report:
    """Report on an event log, a table of users or a table of counts, with no servers.

    Args:
        spec: the experiment, as the path of its file or as a dict with the same keys.
        data: the path of a file or folder, a pattern of files, or a pandas, Polars or Arrow table.
        flags: those of `trackstop analyze`, such as `arm_column="variant"`.

    Raises InvalidInputError, which names the cause.
    """
    result = analysis.analyze(load_experiment(spec), data, **flags)
    return Report._of(result.report, result.history)
