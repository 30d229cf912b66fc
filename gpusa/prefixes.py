"""What the prompts of a queue have in common."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gpusa_kernels.sequence.prompts import common_blocks

from gpusa import checks
from gpusa.checks import Array, RowError, WrongType

BLOCK_SIZES = 512, 1024, 256, 128, 64, 32, 16, 8, 4, 2, 1  # tokens; of equal fits, the first counts
BLOCK_TOKENS = 16  # in which token ids are compared, as in vLLM's cache
_MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=BLOCK_TOKENS) | 1


class Prefixes(NamedTuple):
    """Any two prompts have in common the least of what the neighbours between them have."""

    rows: Array  # [N], in the order of their prompts
    common: Array  # [N] float64: the tokens that each has in common with the one before it

    @classmethod
    def none(cls, count: int) -> "Prefixes":
        return cls(np.arange(count), np.zeros(count))

    @classmethod
    def of_blocks(
        cls, blocks: Sequence[bytes], block_tokens: int | Array, input_len: Array
    ) -> "Prefixes":
        """A prompt has eight bytes for each block. Its blocks may have a size of their own."""
        rows = sorted(range(len(blocks)), key=blocks.__getitem__)
        ordered = [blocks[row] for row in rows]
        ends = np.cumsum([0, *map(len, ordered)]) // 8
        common = common_blocks(np.frombuffer(b"".join(ordered), np.int64), ends)
        sizes = np.broadcast_to(block_tokens, len(rows))[rows]
        return cls._within(np.array(rows, np.int64), sizes * common, input_len)

    @classmethod
    def of_hash_ids(cls, hash_ids: Any, block_tokens: int | None, input_len: Array) -> "Prefixes":
        numbers, blocks = dict[Hashable, int](), list[bytes]()
        for row, ids in enumerate(_rows("hash_ids", hash_ids, len(input_len))):
            try:
                if isinstance(ids, str):
                    raise TypeError
                named = [] if ids is None else _listed(ids)
                known = [numbers.setdefault(name, len(numbers)) for name in named]
            except TypeError:
                raise RowError(row, "hash_ids", "this is not a list of ids") from None
            blocks.append(np.array(known, np.int64).tobytes())
        if block_tokens is None:
            counts = np.array([len(own) // 8 for own in blocks])
            block_tokens, fitting = block_size(counts, input_len)
            if 2 * fitting < np.count_nonzero(counts):
                raise ValueError("hash_ids do not cover whole prompts, so give block_tokens")
        return cls.of_blocks(
            blocks, checks.whole("block_tokens", block_tokens, 1, 2**31), input_len
        )

    @classmethod
    def of_names(cls, names: Any, lengths: Any, input_len: Array) -> "Prefixes":
        """Prompts with one name are the same for the shorter of their `lengths`."""
        count, numbers = len(input_len), dict[Hashable, int]()
        tokens = checks.numbers("prefix_len", lengths, 0)
        if tokens.ndim and len(tokens) != count:
            raise ValueError(f"prefix_len has {len(tokens)} values for {count} requests")
        given = [names] * count if isinstance(names, str) else _rows("prefix", names, count)
        unnamed = [name is None or name != name or name == "" for name in given]
        tokens = np.where(unnamed, 0, tokens)
        checks.within("prefix_len", tokens, checks.MAX_TOKENS, integral=True)
        if (over := tokens > input_len).any():
            raise RowError(int(over.argmax()), "prefix_len", "the prefix is longer than the input")
        try:
            family = np.array([numbers.setdefault(name, len(numbers)) for name in given])
        except TypeError:
            raise WrongType("prefix must hold strings or integers") from None
        rows = np.lexsort((tokens, family))
        same = np.diff(family[rows], prepend=-1) == 0
        return cls._within(rows, np.roll(tokens[rows], 1) * same, input_len)

    @classmethod
    def _within(cls, rows: Array, common: Array, input_len: Array) -> "Prefixes":
        """A prompt's last block may be part of one."""
        shorter = np.minimum(input_len[rows], np.roll(input_len[rows], 1))
        return cls(rows, np.minimum(common, shorter).astype(np.float64))

    def take(self, rows: Array) -> "Prefixes":
        """Those of a queue that has only these rows, of which there is one at least."""
        number = np.full(len(self.rows), -1)
        number[rows] = np.arange(len(rows))
        places = np.flatnonzero(number[self.rows] >= 0)
        common = np.minimum.reduceat(self.common[: places[-1] + 1], np.r_[0, places[:-1] + 1])
        return Prefixes(number[self.rows[places]], common)


def block_size(counts: Array, input_len: Array) -> tuple[int, int]:
    """(The tokens in a block that best explain each prompt's count of blocks, for how many)."""
    blocks, counts = input_len[counts > 0] / np.array(BLOCK_SIZES)[:, None], counts[counts > 0]
    fits = np.maximum((np.ceil(blocks) == counts).sum(1), (np.floor(blocks) == counts).sum(1))
    return BLOCK_SIZES[int(fits.argmax())], int(fits.max())


def hash_blocks(row: int, token_ids: Any) -> tuple[int, Array]:
    """(The length of a prompt, a hash of each whole block)."""
    try:
        tokens = np.asarray(token_ids.cpu() if hasattr(token_ids, "cpu") else token_ids)
    except ValueError:
        tokens = np.asarray(None)
    if tokens.ndim != 1 or (len(tokens) and tokens.dtype.kind not in "iu"):
        raise RowError(row, "token_ids", "this is not a list of token ids")
    whole = tokens[: len(tokens) // BLOCK_TOKENS * BLOCK_TOKENS].astype(np.int64)
    return len(tokens), whole.reshape(-1, BLOCK_TOKENS) @ _MULTIPLIERS


def _listed(values: Any) -> list[Any]:
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _rows(name: str, values: Any, count: int) -> list[Any]:
    try:
        rows = _listed(values)
    except TypeError:
        raise WrongType.of(name, "a sequence with a value for each request", values) from None
    if len(rows) != count:
        raise ValueError(f"{name} has {len(rows)} values for {count} requests")
    return rows
