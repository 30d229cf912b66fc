"""How fast a shared machine's cores are from minute to minute, by timing one fixed task on them."""

import json
import multiprocessing
import os
import time
from functools import partial

TASK = partial(json.dumps, [{"key": [k, str(k), k / 7]} for k in range(40)], indent=1)
PAUSE_SECONDS = 0.15  # so that it takes about 1% of a core


class Probe:
    def __init__(self, stack, cores):
        self._totals = multiprocessing.Array("d", 2)  # seconds, tasks
        process = multiprocessing.Process(target=self._repeat, args=[cores], daemon=True)
        process.start()
        stack.callback(process.kill)

    def during(self, work, *arguments):
        """(the result of `work`, the task's mean CPU time meanwhile)."""
        seconds, tasks = self._totals[:]
        result = work(*arguments)
        return result, (self._totals[0] - seconds) / (self._totals[1] - tasks)

    def _repeat(self, cores):
        os.sched_setaffinity(0, cores)
        while True:
            TASK()  # refills the caches, so that the time does not depend on what else ran
            began = time.process_time()
            TASK()
            self._totals[:] = self._totals[0] + time.process_time() - began, self._totals[1] + 1
            time.sleep(PAUSE_SECONDS)
