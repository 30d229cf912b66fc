"""Getting the hook ready, while vLLM serves in its own order."""

import threading
from concurrent.futures import Future
from typing import Any

from vllm.logger import init_logger

from gpusa import latency
from gpusa.online import (
    Annealing,
    Capacity,
    Lengths,
    LiveDispatcher,
    Metrics,
    Options,
    Policy,
    for_steps,
    freeze_heap,
    placement,
    warm_up_elsewhere,
)
from gpusa_vllm import levers
from gpusa_vllm.adapter import Adapter
from gpusa_vllm.export import Reporter

log = init_logger("vllm.gpusa")  # under vLLM's name, so that its log settings apply

PATIENCE_SECONDS = 5.0  # enough to load compiled code from disk


class Start:
    """A wrong setting stops start-up at once. Compiling goes on in the background."""

    def __init__(self, scheduler: Any) -> None:
        config, self._scheduler = scheduler.vllm_config, scheduler
        extra = config.additional_config
        self._options = options = Options.parse(
            extra.get("gpusa", {}) if isinstance(extra, dict) else {}
        )
        for_steps(latency.resolve(options.model))
        Lengths(options), Annealing(options)
        engine = str(config.parallel_config.data_parallel_index)
        self.metrics = Metrics(engine, log)
        self.reporter = Reporter(engine, self.metrics, log)
        self._policy: Future[Policy] = Future()

        if names := levers.missing_for_order(scheduler):
            self.metrics.failed("hook", f"this vLLM lacks {', '.join(names)}; using its own order")
            return
        if reason := levers.why_admit_only(scheduler):
            log.warning("gpusa: %s, so only the order and number of admissions are planned", reason)
        self._admit_only = bool(reason)
        gpu = placement.offered(options)  # a thread does not inherit the current device
        thread = threading.Thread(target=self._prepare, args=[gpu], name="gpusa-start", daemon=True)
        thread.start()
        thread.join(PATIENCE_SECONDS)
        if thread.is_alive():
            log.warning(
                "gpusa: compiling the planner; serving in vLLM's own order until it is done"
            )

    def adapter(self) -> Adapter | None:
        """None until the planner is ready. It takes on the requests that are here by then."""
        if not self._policy.done():
            return None
        scheduler, options = self._scheduler, self._options
        limits = scheduler.max_num_active_reqs, scheduler.max_num_scheduled_tokens
        capacity = Capacity(*limits, self._admit_only)
        dispatcher = LiveDispatcher(options, capacity, self._policy.result(), self.metrics)
        adapter = Adapter(scheduler, dispatcher, options)
        for request in scheduler.requests.values():
            if not request.is_finished():
                adapter.arrive(request)
        return adapter

    def _prepare(self, gpu: Any) -> None:
        try:
            warm_up_elsewhere()
            policy = placement.make_policy(self._options, gpu, log)
            freeze_heap()  # vLLM does so too, but may have done it before this was loaded
            self._policy.set_result(policy)
        except Exception as error:
            self._policy.set_exception(error)
