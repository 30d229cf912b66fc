"""The move mix and the random numbers, which all backends share bit for bit.

A step hashes its counter into two 32-bit words. They pick a job i, a job j at a log-uniform
distance from it, a kind of move and a noise level:

    word 0   bits 0-7 kind, 8-15 noise, 16-31 i
    word 1   bit 0 direction, bit 1 side, bits 2-3 aim, 8-15 scale and 16-31 offset of distance

One step in four (aim 0) replaces i by the last job of its batch, the one likely to set the
batch's length, before j is placed.
"""

from typing import Any

# Upper ends of each kind's share of 0..255. "Part" is i and the cheaper jobs of its batch. A new
# batch goes just before or after (side) the batch of j.
SWAP = 184  # i and j change places
ONE_JOINS = 220  # i joins the batch of j
PART_JOINS = 224
PART_LEAVES = 228  # into a new batch
ONE_LEAVES = 232
CARRY = 255  # from ONE_LEAVES up, the whole batch of i moves
SOLO_SWAP = 64  # at max_batch 1, kinds from here up are carries

# A move is credited with at most this many newly met jobs, plus the size of i's batch unless it
# is a swap. The cap lets the CPU reject most moves on the total alone.
CREDIT = 2

ROW_STRIDE = 0x3779B1  # sets the chains' counters apart
MIX_1, MIX_2 = 0x21F0AAAD, 0x735A2D97  # multipliers of the hash, from Wellons' hash prospector

# A round of `repartition` hashes its counter into one word, and the counter plus 1 + i into a word
# for job i. A pair's other option is drawn from the word of its costliest job, hashed again.
#
#     round   bits 0-7 by time, 8-9 scale and 10-15 rest of the distance, 16-31 offset
#     job     bits 0-7 noise on its level, 8-15 and 16-23 noise on each option that is cut at it
#     pair    bit 0 flip, bits 1-2 size (the least, the most, any, or the same), 16-31 which if any
BY_TIME = 26  # of 256 rounds pair batches by running order, and the rest by their costliest jobs
LEVELS = 32  # what a job gains in the short batch is rounded to these, so that counting sorts it
MET_LEVELS = 12  # that one met job is worth
# These three hold at a heat of 1, and fall with it.
HOT = 0.2  # the temperature, in met jobs
SOFTNESS = 0.25  # a job's lateness fades in over this share of its start time
SIZE_SOFTNESS = 0.15  # and its limit on batch size over this share of the pair's jobs
LEAST_MET = 0.7  # of the jobs: were fewer counted, one SLO would be worth enough to melt the order
# The shadow price of time counts jobs whose slack is under this share of their start, at this share
# of their worth, since others often take their places. A batch adds at most so many queues' jobs.
JUST_ON_TIME, SHADOW, MOST_SHADOW = 0.15, 0.35, 10
CROWDED = 0.3, 0.7  # jobs over batches squared, at which the price begins and is whole

# A round of `exchange` hashes its counter into one word, whose bits 0-3 shift the groups and 8-15
# give the kind of round, and the counter plus 1 + k into a word for batch k.
GROUP = 16  # batches
CARRYING = 64  # of 256 rounds carry batches
COSTLIEST_ONLY = 64  # of 256 batches offer only their costliest job, and so may get shorter
SWEEPS = 8  # of Bellman-Ford in a round
# Prices are whole units, so that ties fall alike in any order of summing.
UNITS, LEAST_GAIN, NO_ARC = 4096, 16, 1 << 22  # in a met job; of a cycle; the limit on a price


def mix(word: Any) -> Any:
    """The hash, of an integer or a tensor of them."""
    word = word & 0xFFFFFFFF
    word = (word ^ word >> 16) * MIX_1 & 0xFFFFFFFF
    word = (word ^ word >> 15) * MIX_2 & 0xFFFFFFFF
    return word ^ word >> 15
