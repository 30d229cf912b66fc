"""A continuous-batching engine: its request table, its step rule and the simulator's loop.

Start at `rule.decide`. Everything here is compiled by Numba, and times are in milliseconds.
"""
