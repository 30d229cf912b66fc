"""The class that vLLM loads. All scheduling is still done by vLLM's own `schedule`."""

from typing import Any

import vllm

from gpusa_vllm import names

names.release(vllm.__version__)  # before imports that an older release may lack

from vllm.v1.core.sched.async_scheduler import AsyncScheduler  # noqa: E402
from vllm.v1.core.sched.scheduler import Scheduler as StockScheduler  # noqa: E402

from gpusa_vllm.start import Start  # noqa: E402


class Scheduler(StockScheduler):
    """Before each step, sets who is admitted, paused and evicted, and each chunk's size."""

    def __new__(cls, vllm_config: Any, *args: Any, **kwargs: Any) -> "Scheduler":
        if vllm_config.scheduler_config.async_scheduling and not issubclass(cls, AsyncScheduler):
            cls = type(cls.__name__, (cls, AsyncScheduler), {})
        return super().__new__(cls)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.gpusa_start = Start(self)
        self.gpusa: Any = None  # an `Adapter`, once the step rule is loaded
        self._gpusa_sound, self._gpusa_closing = True, False
        self._gpusa_begin()

    def add_request(self, request: Any, *args: Any, **kwargs: Any) -> None:
        self._safely("book")
        self._gpusa_closing = True  # in here, vLLM aborts only a session whose input has ended
        try:
            super().add_request(request, *args, **kwargs)
        finally:
            self._gpusa_closing = False
        self._safely("added", request)

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        self._gpusa_begin()
        self._safely("arrange")
        try:
            output = super().schedule(*args, **kwargs)
        finally:
            if self.gpusa:
                self.gpusa.levers.release()
        self._safely("scheduled", output, args[0] if args else kwargs.get("throttle_prefills"))
        return output

    def get_grammar_bitmask(self, *args: Any, **kwargs: Any) -> Any:
        """The engine calls this just after it launches the model, so work here delays no launch."""
        self._safely("book")
        return super().get_grammar_bitmask(*args, **kwargs)

    def update_from_output(self, scheduler_output: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely("executed", scheduler_output)
        replies = super().update_from_output(scheduler_output, *args, **kwargs)
        self._safely("replied", scheduler_output, replies)
        if self.gpusa:  # even if the hook has failed since it shed them
            self.gpusa.tell_refused(replies)
        return replies

    def wait_for_plan(self) -> None:
        """Block until the planner is loaded and no plan is under way, so that the next step follows
        the latest. This is for callers that keep a virtual clock."""
        self.gpusa_start.wait()
        self._gpusa_begin()
        self._safely("wait_for_plan")

    def shutdown(self) -> None:
        self.gpusa_start.close()
        super().shutdown()

    def _preempt_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely("book")
        result = super()._preempt_request(request, *args, **kwargs)
        self._safely("preempted", request)
        return result

    def _handle_stopped_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely("stopped", request)
        finished = super()._handle_stopped_request(request, *args, **kwargs)
        if not finished:
            self._safely("arrive", request)
        return finished

    def _free_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely("leave", request, self._gpusa_closing)
        return super()._free_request(request, *args, **kwargs)

    def _gpusa_begin(self) -> None:
        if self.gpusa is None and self._gpusa_sound:
            try:
                self.gpusa = self.gpusa_start.adapter()
            except Exception as error:
                self._gpusa_fail(error)

    def _safely(self, event: str, *arguments: Any) -> None:
        """Call the adapter's method of this name."""
        if self.gpusa and self._gpusa_sound:
            try:
                self.gpusa.book()  # not every step asks for a grammar
                getattr(self.gpusa, event)(*arguments)
            except Exception as error:
                self.gpusa.levers.release()
                self._gpusa_fail(error)

    def _gpusa_fail(self, error: Exception) -> None:
        """vLLM's queues hold every request all along, so the stock order can always take over."""
        self._gpusa_sound = False
        self.gpusa_start.metrics.failed("hook", "the hook failed; using vLLM's order", error)
