"""Getting the hook ready, while vLLM serves in its own order."""

import threading
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import vllm
from vllm.logger import init_logger
from vllm.v1.core.sched.scheduler import Scheduler
from vllm.v1.request import Request

from gpusa import latency
from gpusa.online import (
    Lengths,
    Metrics,
    Reloader,
    Replanner,
    describe,
    for_steps,
    freeze_heap,
    warm_up_elsewhere,
)
from gpusa_vllm import names
from gpusa_vllm.export import Reporter

log = init_logger("vllm.gpusa")  # under vLLM's name, so that its log settings apply

PATIENCE_SECONDS = 5.0  # enough to load compiled code from disk
PLANNED = "admissions, chunks, pauses, evictions and the order of long queues"


class Start:
    """A wrong setting stops start-up at once. Compiling goes on in the background."""

    def __init__(self, scheduler: Any) -> None:
        config, self._scheduler = scheduler.vllm_config, scheduler
        extra = config.additional_config
        self.settings = Reloader(extra.get("gpusa", {}) if isinstance(extra, dict) else {}, log)
        options = self.settings.options
        for_steps(latency.resolve(options.model))
        Lengths(options)
        self._replanner = Replanner(options)
        engine, port = config.parallel_config.data_parallel_index, options.metrics_port
        self.metrics = Metrics(str(engine), log)
        self._request_log = self.metrics.request_log(options, engine)
        self.metrics.in_mode(options.mode)
        address = (options.metrics_host, port + engine) if port else None
        self._reporter = Reporter(self.metrics, log, address)
        self._loaded: Future[bool] = Future()  # False if the hook stands aside

        if reason := _why_not(scheduler):
            self.metrics.failed("hook", f"{reason}; serving in vLLM's own order")
            self._loaded.set_result(False)
            return
        if not names.OLDEST <= names.release(vllm.__version__) <= names.NEWEST:
            untested = "gpusa: vLLM %s is untested, but has all that the hook needs; using the hook"
            log.warning(untested, vllm.__version__)
        refused = partial(self.metrics.failed, "config_file")
        self.settings.watch(lambda new: self.metrics.in_mode(new.mode), refused)
        thread = threading.Thread(target=self._load, name="gpusa-start", daemon=True)
        thread.start()
        thread.join(PATIENCE_SECONDS)
        if thread.is_alive():
            log.warning(
                "gpusa: compiling the step rule; serving in vLLM's own order until it is done"
            )

    def wait(self) -> None:
        wait([self._loaded])

    def close(self) -> None:
        for part in (self.settings, self._request_log, self._reporter):
            if part:
                part.close()

    def adapter(self) -> Any:
        """None until the step rule is loaded. It takes on the requests that are here by then."""
        if not (self._loaded.done() and self._loaded.result()):
            return None
        scheduler = self._scheduler
        parts = self.settings, self.metrics, self._replanner, self._request_log
        adapter = _adapter_class()(scheduler, *parts)
        for request in scheduler.requests.values():
            if not request.is_finished():
                adapter.arrive(request)
        return adapter

    def _load(self) -> None:
        try:
            warm_up_elsewhere()
            self._replanner.prepare()
            freeze_heap()  # vLLM does so too, but may have done it before this was loaded
            device, settings = self._replanner.backend.device, describe(self.settings.options)
            log.info("gpusa: planning on %s is ready, for %s; %s", device, PLANNED, settings)
            self._loaded.set_result(True)
        except Exception as error:
            self._loaded.set_exception(error)


def _why_not(scheduler: Any) -> str | None:
    try:
        _adapter_class()
        lacking = names.missing(scheduler, Scheduler, Request)
    except (AttributeError, ImportError) as error:
        lacking = [f"a name ({error})"]
    if lacking:
        return f"vLLM {vllm.__version__} lacks {', '.join(lacking)}"
    if scheduler.vllm_config.model_config.is_diffusion:
        return "a diffusion model does not make its tokens in order"
    return None


def _adapter_class() -> Any:
    """Imported late, since it imports names that a newer vLLM may have moved."""
    from gpusa_vllm.adapter import Adapter

    return Adapter
