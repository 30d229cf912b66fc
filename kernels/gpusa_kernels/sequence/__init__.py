"""The order in which a continuous-batching engine admits a queue.

`reference`, `cpu` and `triton` each have `score` and `move_runs`, on the model that `problem`
describes. `play` is the step-level engine that calibrates that model and times the final plan.
"""
