"""What sorted prompts have in common."""

import numpy as np

from gpusa_kernels.jit import Array, compiled


@compiled
def common_blocks(blocks: Array, ends: Array) -> Array:
    """[N]: how many first blocks each prompt has in common with the one before. Prompt i has
    `blocks` from `ends[i]` to `ends[i + 1]`."""
    common = np.zeros(len(ends) - 1, np.int64)
    for i in range(1, len(common)):
        most, same = min(ends[i] - ends[i - 1], ends[i + 1] - ends[i]), 0
        while same < most and blocks[ends[i - 1] + same] == blocks[ends[i] + same]:
            same += 1
        common[i] = same
    return common


@compiled
def hot_depths(nodes: Array, work: Array, least_requests: float, least_work: Array) -> Array:
    """[N]: for each leaf of `play.prefix_tree`, the depth of the lowest node above it that has so
    many requests below it, and so much of their `work`."""
    sums, depths = np.zeros((len(nodes), 2)), np.zeros(len(work))
    for leaf in range(len(work)):
        node = nodes[leaf].parent
        while nodes[node].depth:
            sums[node, 0], sums[node, 1] = sums[node, 0] + 1, sums[node, 1] + work[leaf]
            node = nodes[node].parent
    for leaf in range(len(work)):
        node = nodes[leaf].parent
        while nodes[node].depth and (
            sums[node, 0] < least_requests or sums[node, 1] < least_work[node]
        ):
            node = nodes[node].parent
        depths[leaf] = nodes[node].depth
    return depths
