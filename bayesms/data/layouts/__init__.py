"""One function per layout, which makes out the stays in a table."""

from bayesms.data.layouts.endpoints import read_endpoints
from bayesms.data.layouts.events import read_events
from bayesms.data.layouts.mstate import read_mstate
from bayesms.data.layouts.rows import read_counting, read_stays, read_subjects, read_transitions
from bayesms.data.layouts.wide import read_wide

__all__ = [
    "read_counting",
    "read_endpoints",
    "read_events",
    "read_mstate",
    "read_stays",
    "read_subjects",
    "read_transitions",
    "read_wide",
]
