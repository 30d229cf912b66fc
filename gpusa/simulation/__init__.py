"""Replaying a workload through modelled engines."""
