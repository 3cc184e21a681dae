"""The quantities that a fit gives, each as a labelled array of draws."""

from bayesms.aliases import moved_name as __getattr__  # noqa: F401
