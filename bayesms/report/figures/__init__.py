"""Drawing. `bayesms.report.plots` is the public face of these modules."""
