"""The study, repeated under draws of its hazards."""
