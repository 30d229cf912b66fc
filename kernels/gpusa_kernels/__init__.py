"""Tensor kernels behind gpusa. Internal: the supported interface is the `gpusa` package."""
