"""One policy's capacity on one workload: in requests a second, or in concurrent sessions."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

from gpusa.instance import MAX_INSTANCES
from gpusa.simulation.capacity import Curve, Point, is_fair, least_instances
from gpusa.simulation.run import Setup
from gpusa.simulation.sessions import LEAST_MEASURED, Sessions
from gpusa.simulation.workers import Report, Workers, side_by_side

EACH_INSTANCE = 300  # requests at least, for which a fleet's trace is repeated
AT_ONCE = 1e9  # requests a second
KEEPING_UP = 0.8  # of the rate, that the engine must finish for the answer to hold in the long run
NO_BOUND_MS = 1e9  # with this `max_wait_ms`, a queue may grow for ever
BUDGETS, SLOTS = (512, 1024, 2048, 4096, 8192, 16384), (32, 64, 128, 256, 512)  # that are tried
BEYOND = 1.1  # times the load that is known to hold, at which other limits are compared
MORE = "give a longer trace, or more --requests"


@dataclass(frozen=True)
class Sizing:
    policy: str
    setup: Setup
    workers: Workers
    target: float
    tell: Callable[[str], object]  # of each run

    def result(self) -> tuple[Report, Curve]:
        """The curve is against the rate, or the sessions. Refuses a trace that is too short."""
        reports = cache(self._report)
        curve = Curve(lambda level: reports(level)["point"], self.target)
        if isinstance(load := self.workers.load, Sessions):
            users = self._most_users(curve, load.most)
            if users and reports(users)["measured"] < LEAST_MEASURED:
                raise ValueError(f"{self.policy}: too few requests come in a steady state; {MORE}")
            level, key = float(users), "sessions"
            found = {"goodput": reports(users)["served"] if users else 0.0, "sessions": users}
        else:
            level, key = self._highest_rate(curve), "rate"
            found = {"goodput": level, "missed_below_at": curve.dip}
        figures = "longest_wait_ms", "cache_hit_rate", "evictions"
        points = [{key: x, **point._asdict()} for x, point in sorted(curve.points.items())]
        found |= {name: reports(level)[name] if level else None for name in figures}
        found |= {"max_num_seqs": self.setup.slots, "instances": None, "bounded": True}
        return found | {"max_num_batched_tokens": self.setup.token_budget, "points": points}, curve

    def with_best_limits(self) -> "Sizing":
        """Each limit in turn gets the value that meets most, a little beyond the goodput."""
        best, (result, curve) = self, self.result()
        level = BEYOND * (curve.goodput or min(curve.points))
        if isinstance(load := self.workers.load, Sessions):
            level = min(math.ceil(level), load.most)
        each = 1 + self.setup.models()[1].drafts

        def merit(sizing: Sizing) -> tuple[bool, float]:
            point = sizing._report(level)["point"]
            return point.fair, point.attainment

        for all_slots, budgets in (((), BUDGETS), (SLOTS, ()), ((), BUDGETS)):
            now = best.setup.slots, best.setup.token_budget
            pairs = itertools.product(all_slots or now[:1], budgets or now[1:])
            others = (pair for pair in pairs if pair != now and pair[0] * each <= pair[1])
            setups = (replace(self.setup, slots=s, token_budget=b) for s, b in others)
            tried = [best, *(replace(self, setup=setup) for setup in setups)]
            merits = side_by_side(merit, tried)
            best = tried[merits.index(max(merits))]
        return best if best.result()[0]["goodput"] > result["goodput"] else self

    def instances(self, goodput: float, rate: float) -> int | None:
        """The fewest that take `rate`. A session stays with one, so their loads simply add up."""
        guess = math.ceil(rate * self.setup.instances / goodput) if goodput else math.inf
        if isinstance(load := self.workers.load, Sessions) or guess > 2 * MAX_INSTANCES:
            return int(guess) if guess <= MAX_INSTANCES else None
        requests = len(load(rate))

        def holds(count: int) -> bool:
            repeats = math.ceil(EACH_INSTANCE * count / requests) if count > 1 else 1
            fleet = replace(self, setup=replace(self.setup, instances=count))
            return fleet._report(rate, repeats)["point"].holds(self.target)

        return least_instances(holds, int(guess))

    def _report(self, level: float, repeats: int = 1) -> Report:
        def fcfs_wait_ms() -> float:
            return self.workers.play("fcfs", self.setup, level, repeats)["longest_wait_ms"]

        fleet = f" on {self.setup.instances}" * (self.setup.instances > 1)
        unit = " sessions" if isinstance(self.workers.load, Sessions) else "/s"
        self.tell(f"{self.policy} at {level:.3g}{unit}{fleet}")
        report = self.workers.play(self.policy, self.setup, level, repeats)
        wait_ms, most_ms = report["longest_wait_ms"], self.setup.options.max_wait_ms
        fair = self.policy == "fcfs" or is_fair(wait_ms, most_ms, fcfs_wait_ms)
        return report | {"point": Point(report["attainment"], wait_ms, fair)}

    def _throughput(self, policy: str) -> float:
        report = self.workers.play(policy, self.setup, AT_ONCE)
        return report["requests"] / report["seconds"]

    def _highest_rate(self, curve: Curve) -> float:
        guess = most = self._throughput("fcfs")
        if self.policy == "classic" or (self.policy == "anneal" and self.setup.engine == "batched"):
            quick = replace(self, policy="sjf")  # those are slow, so start near the answer
            guess = Curve(lambda r: quick._report(r)["point"], self.target).search(guess).goodput
        least = KEEPING_UP * curve.search(guess or most).goodput
        if curve.goodput and not curve.bounded:
            raise ValueError(f"{self.policy} meets the target even if all arrive at once; {MORE}")
        serves_all = self.setup.options.max_wait_ms < NO_BOUND_MS
        if serves_all and least > most and least > (most := self._throughput(self.policy)):
            raise ValueError(
                f"{self.policy} meets the target at {curve.goodput:.3g} a second only because the "
                f"trace ends, since the engine finishes about {most:.3g}; {MORE}"
            )
        return curve.goodput

    def _most_users(self, curve: Curve, most: int) -> int:
        low, high = 0, most + 1  # `low` holds, and `high` does not
        for doubling in itertools.count(2):
            if high - low < 2:
                break
            users = min(2**doubling, most) if high > most else (low + high) // 2
            low, high = (users, high) if curve.holds(users) else (low, users)
        if low == most:
            raise ValueError(
                f"{self.policy}: the trace has turns for only {most} concurrent sessions, which is "
                f"too few to find the engine's limit; {MORE}"
            )
        return low
