"""One policy's capacity on one workload: in requests a second, or in concurrent sessions."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from gpusa.instance import MAX_INSTANCES
from gpusa.simulation import workload
from gpusa.simulation.capacity import Curve, Point, is_fair, least_instances
from gpusa.simulation.run import Setup, simulate
from gpusa.simulation.sessions import LEAST_MEASURED, Sessions

EACH_INSTANCE = 300  # requests at least, for which a fleet's trace is repeated
AT_ONCE = 1e9  # requests a second
KEEPING_UP = 0.8  # of the rate, that the engine must finish for the answer to hold in the long run
BUDGETS, SLOTS = (512, 1024, 2048, 4096, 8192, 16384), (32, 64, 128, 256, 512)  # that are tried
BEYOND = 1.1  # times the load that is known to hold, at which other limits are compared
MORE = "give a longer trace, or more --requests"

Load = Callable[[float], list[workload.Arrival]]
Report = dict[str, Any]


@dataclass(frozen=True)
class Sizing:
    policy: str
    setup: Setup
    load: Load | Sessions  # the first is given a rate
    target: float
    tell: Callable[[str], object]  # of each run

    def result(self) -> tuple[Report, Curve]:
        """The curve is against the rate, or the sessions. Refuses a trace that is too short."""
        reports = cache(self._report)
        curve = Curve(lambda level: reports(level)["point"], self.target)
        if isinstance(self.load, Sessions):
            users = self._most_users(curve, self.load.most)
            if users and reports(users)["measured"] < LEAST_MEASURED:
                raise ValueError(f"{self.policy}: too few requests come in a steady state; {MORE}")
            level, key = float(users), "sessions"
            found = {"goodput": reports(users)["served"] if users else 0.0, "sessions": users}
        else:
            level, key = self._highest_rate(curve, self.load), "rate"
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
        level = min(math.ceil(level), self.load.most) if isinstance(self.load, Sessions) else level
        each = 1 + self.setup.models()[1].drafts

        def merit(sizing: Sizing) -> tuple[bool, float]:
            point = sizing._report(level)["point"]
            return point.fair, point.attainment

        for all_slots, budgets in (((), BUDGETS), (SLOTS, ()), ((), BUDGETS)):
            now = best.setup.slots, best.setup.token_budget
            pairs = itertools.product(all_slots or now[:1], budgets or now[1:])
            others = (pair for pair in pairs if pair != now and pair[0] * each <= pair[1])
            setups = (replace(self.setup, slots=s, token_budget=b) for s, b in others)
            best = max([best, *(replace(self, setup=setup) for setup in setups)], key=merit)
        return best if best.result()[0]["goodput"] > result["goodput"] else self

    def instances(self, goodput: float, rate: float) -> int | None:
        """The fewest that take `rate`. A session stays with one, so their loads simply add up."""
        guess = math.ceil(rate * self.setup.instances / goodput) if goodput else math.inf
        if isinstance(self.load, Sessions) or guess > 2 * MAX_INSTANCES:
            return int(guess) if guess <= MAX_INSTANCES else None
        arrivals = self.load(rate)

        def holds(count: int) -> bool:
            repeats = math.ceil(EACH_INSTANCE * count / len(arrivals)) if count > 1 else 1
            longer = partial(workload.repeat, arrivals, repeats)
            fleet = replace(self, setup=replace(self.setup, instances=count), load=longer)
            return fleet._report(rate)["point"].holds(self.target)

        return least_instances(holds, int(guess))

    def _report(self, level: float) -> Report:
        def play(policy: str) -> Report:
            if isinstance(self.load, Sessions):
                return self.load.measure(int(level), policy, self.setup)
            return simulate(self.load(level), policy, self.setup)

        fleet = f" on {self.setup.instances}" * (self.setup.instances > 1)
        unit = " sessions" if isinstance(self.load, Sessions) else "/s"
        self.tell(f"{self.policy} at {level:.3g}{unit}{fleet}")
        report, most_ms = play(self.policy), self.setup.options.max_wait_ms
        wait_ms = report["longest_wait_ms"]
        fair = self.policy == "fcfs" or is_fair(
            wait_ms, most_ms, lambda: play("fcfs")["longest_wait_ms"]
        )
        return report | {"point": Point(report["attainment"], wait_ms, fair)}

    def _highest_rate(self, curve: Curve, load: Load) -> float:
        guess = saturated = len(load(1)) / simulate(load(AT_ONCE), "fcfs", self.setup)["seconds"]
        if self.policy == "classic" or (self.policy == "anneal" and self.setup.engine == "batched"):
            quick = replace(self, policy="sjf")  # those are slow, so start near the answer
            guess = Curve(lambda r: quick._report(r)["point"], self.target).search(guess).goodput
        curve.search(guess or saturated)
        if curve.goodput and not curve.bounded:
            raise ValueError(f"{self.policy} meets the target even if all arrive at once; {MORE}")
        if curve.goodput * self.target * KEEPING_UP > saturated:
            raise ValueError(
                f"{self.policy} meets the target at {curve.goodput:.3g} a second only because the "
                f"trace ends, since the engine finishes about {saturated:.3g}; {MORE}"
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
