"""Planning fixed batches. `problem` has the form, and `reference` states the algorithm in torch.

`reference`, `cpu` (Numba) and `triton` each have three operations on plans [chains, N]: `score`,
`resample_pairs` and `single_moves`. They draw the same random numbers, and so agree step for step.
"""
