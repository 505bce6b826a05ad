"""What every study shares: its flags, a resumable record of runs, timing and tables."""

from benchmarks.common.machine import in_new_process, peak_mib, timed, use_threads
from benchmarks.common.options import study_parser
from benchmarks.common.record import DOCS, Record
from benchmarks.common.report import geometric_mean, significant, table

__all__ = [
    "DOCS",
    "Record",
    "geometric_mean",
    "in_new_process",
    "peak_mib",
    "significant",
    "study_parser",
    "table",
    "timed",
    "use_threads",
]
