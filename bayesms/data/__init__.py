"""Event histories: reading them from the tables that researchers have, and checking them."""

from bayesms.data import datasets
from bayesms.data.history import EventHistory
from bayesms.data.operations.export import write_table
from bayesms.data.stay_arrays import StayArrays

__all__ = ["EventHistory", "StayArrays", "datasets", "write_table"]
