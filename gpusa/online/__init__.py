"""Scheduling round by round under continuous batching, free of any engine's types.

An engine reports events to a `Dispatcher`. The dispatcher hands a `Snapshot` to a policy, which
may run on another thread, and admits requests by the `Decision` that comes back.
"""
