"""Getting the hook ready, while vLLM serves in its own order."""

import threading
from concurrent.futures import Future, wait
from typing import Any

from vllm.logger import init_logger

from gpusa import latency
from gpusa.online import (
    Capacity,
    Lengths,
    LiveDispatcher,
    Metrics,
    Options,
    for_steps,
    freeze_heap,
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
        Lengths(options)
        engine = str(config.parallel_config.data_parallel_index)
        self.metrics = Metrics(engine, log)
        self.reporter = Reporter(engine, self.metrics, log)
        self._loaded: Future[bool] = Future()  # False if the hook stands aside

        if names := levers.missing_for_order(scheduler):
            self.metrics.failed("hook", f"this vLLM lacks {', '.join(names)}; using its own order")
            self._loaded.set_result(False)
            return
        if reason := levers.why_admit_only(scheduler):
            log.warning("gpusa: %s, so only the order and number of admissions are planned", reason)
        self._admit_only = bool(reason)
        thread = threading.Thread(target=self._load, name="gpusa-start", daemon=True)
        thread.start()
        thread.join(PATIENCE_SECONDS)
        if thread.is_alive():
            log.warning(
                "gpusa: compiling the step rule; serving in vLLM's own order until it is done"
            )

    def wait(self) -> None:
        wait([self._loaded])

    def adapter(self) -> Adapter | None:
        """None until the step rule is loaded. It takes on the requests that are here by then."""
        if not (self._loaded.done() and self._loaded.result()):
            return None
        scheduler, options = self._scheduler, self._options
        limits = scheduler.max_num_active_reqs, scheduler.max_num_scheduled_tokens
        capacity = Capacity(*limits, self._admit_only)
        dispatcher = LiveDispatcher(options, capacity, self.metrics)
        adapter = Adapter(scheduler, dispatcher, options)
        for request in scheduler.requests.values():
            if not request.is_finished():
                adapter.arrive(request)
        return adapter

    def _load(self) -> None:
        try:
            warm_up_elsewhere()
            freeze_heap()  # vLLM does so too, but may have done it before this was loaded
            log.info("gpusa: planning on the CPU")
            self._loaded.set_result(True)
        except Exception as error:
            self._loaded.set_exception(error)
