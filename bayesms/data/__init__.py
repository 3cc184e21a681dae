"""Event histories: reading them from the tables that researchers have, and checking them."""

from bayesms.data import datasets
from bayesms.data.base_history import History
from bayesms.data.history import EventHistory
from bayesms.data.operations.export import write_table
from bayesms.data.stay_arrays import StayArrays
from bayesms.data.visits.visit_history import VisitHistory
from bayesms.data.visits.visit_intervals import Intervals

__all__ = [
    "EventHistory",
    "History",
    "Intervals",
    "StayArrays",
    "VisitHistory",
    "datasets",
    "write_table",
]
