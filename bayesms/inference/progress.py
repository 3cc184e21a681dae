"""What the back ends tell the user."""

from bayesms.progress import progress_bar, say

__all__ = ["progress_bar", "say"]
