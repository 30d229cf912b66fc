"""The class that vLLM loads. All scheduling is still done by vLLM's own `schedule`."""

from collections.abc import Callable
from typing import Any

import vllm

from gpusa_vllm.versions import require_supported

require_supported(vllm.__version__)  # before imports that another version may lack

from vllm.v1.core.sched.async_scheduler import AsyncScheduler  # noqa: E402
from vllm.v1.core.sched.scheduler import Scheduler as StockScheduler  # noqa: E402

from gpusa_vllm.adapter import Adapter  # noqa: E402


class Scheduler(StockScheduler):
    """Before each step, brings the planned requests to the front and bounds admission."""

    def __new__(cls, vllm_config: Any, *args: Any, **kwargs: Any) -> "Scheduler":
        if vllm_config.scheduler_config.async_scheduling and not issubclass(cls, AsyncScheduler):
            cls = type(cls.__name__, (cls, AsyncScheduler), {})
        return super().__new__(cls)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.gpusa = Adapter(self)
        self._gpusa_sound = True

    def add_request(self, request: Any) -> None:
        super().add_request(request)
        self._safely(self.gpusa.arrive, request)

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        self._safely(self.gpusa.arrange)
        try:
            output = super().schedule(*args, **kwargs)
        finally:
            self.gpusa.restore()
        self._safely(self.gpusa.scheduled, output)
        return output

    def get_grammar_bitmask(self, *args: Any, **kwargs: Any) -> Any:
        """The engine calls this just after it launches the model, so work here delays no launch."""
        self._safely(self.gpusa.book)
        return super().get_grammar_bitmask(*args, **kwargs)

    def update_from_output(self, scheduler_output: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely(self.gpusa.executed, scheduler_output)
        return super().update_from_output(scheduler_output, *args, **kwargs)

    def _preempt_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely(self.gpusa.preempted, request)
        return super()._preempt_request(request, *args, **kwargs)

    def _free_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely(self.gpusa.leave, request)
        return super()._free_request(request, *args, **kwargs)

    def shutdown(self) -> None:
        self.gpusa.close()
        super().shutdown()

    def _safely(self, method: Callable[..., None], *arguments: Any) -> None:
        """vLLM's queues hold every request all along, so the stock order can always take over."""
        if self._gpusa_sound:
            try:
                self.gpusa.book()  # not every step asks for a grammar
                method(*arguments)
            except Exception as error:
                self._gpusa_sound = False
                self.gpusa.restore()
                self.gpusa.metrics.failed("hook", "the hook failed; using vLLM's order", error)
