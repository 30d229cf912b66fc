"""The class that vLLM loads. All scheduling is still done by vLLM's own `schedule`."""

from collections.abc import Callable
from typing import Any

import vllm

from gpusa_vllm.versions import require_supported

require_supported(vllm.__version__)  # before imports that another version may lack

from vllm.outputs import RequestError  # noqa: E402
from vllm.v1.core.sched.async_scheduler import AsyncScheduler  # noqa: E402
from vllm.v1.core.sched.scheduler import Scheduler as StockScheduler  # noqa: E402
from vllm.v1.engine import EngineCoreOutput, EngineCoreOutputs, FinishReason  # noqa: E402
from vllm.v1.request import RequestStatus  # noqa: E402

from gpusa_vllm.adapter import Adapter  # noqa: E402
from gpusa_vllm.start import Start  # noqa: E402

REFUSAL = "The server cannot meet this request's SLO, and has not run it. Try again."


class Scheduler(StockScheduler):
    """Before each step, sets the queue's order, a bound on admissions and each chunk's size."""

    def __new__(cls, vllm_config: Any, *args: Any, **kwargs: Any) -> "Scheduler":
        if vllm_config.scheduler_config.async_scheduling and not issubclass(cls, AsyncScheduler):
            cls = type(cls.__name__, (cls, AsyncScheduler), {})
        return super().__new__(cls)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.gpusa_start = Start(self)
        self.gpusa: Adapter | None = None  # until the step rule is loaded
        self._gpusa_sound, self._gpusa_closing = True, False
        self._gpusa_begin()

    def add_request(self, request: Any) -> None:
        self._safely(Adapter.book)
        self._gpusa_closing = True  # in here, vLLM aborts only a session whose input has ended
        try:
            super().add_request(request)
        finally:
            self._gpusa_closing = False
        if (present := self.requests.get(request.request_id)) and not present.is_finished():
            self._safely(Adapter.arrive, present)

    def schedule(self, *args: Any, **kwargs: Any) -> Any:
        self._gpusa_begin()
        self._safely(Adapter.arrange)
        try:
            output = super().schedule(*args, **kwargs)
        finally:
            if self.gpusa:
                self.gpusa.restore()
        self._safely(Adapter.scheduled, output)
        return output

    def get_grammar_bitmask(self, *args: Any, **kwargs: Any) -> Any:
        """The engine calls this just after it launches the model, so work here delays no launch."""
        self._safely(Adapter.book)
        return super().get_grammar_bitmask(*args, **kwargs)

    def update_from_output(self, scheduler_output: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely(Adapter.executed, scheduler_output)
        replies = super().update_from_output(scheduler_output, *args, **kwargs)
        while self.gpusa and self.gpusa.refused:
            request = self.gpusa.refused.pop()
            reply = replies.setdefault(request.client_index, EngineCoreOutputs())
            reply.outputs = [*reply.outputs, _refusal(request)]
        return replies

    def wait_for_plan(self) -> None:
        """Block until the step rule is loaded, and the next step will follow it. This is for
        callers that keep a virtual clock."""
        self.gpusa_start.wait()
        self._gpusa_begin()

    def shutdown(self) -> None:
        self.gpusa_start.reporter.close()
        super().shutdown()

    def _reserve_prefill_lookahead(self, request: Any, computed: int, wanted: int) -> int:
        """Both of vLLM's loops size a request's tokens through this. A 0 pauses it."""
        if self.gpusa and request in self.gpusa.chunks:
            wanted = min(wanted, self.gpusa.chunks[request])
        elif self.gpusa and wanted > 1 and request.status != RequestStatus.RUNNING:
            wanted = int(min(wanted, self.gpusa.stand_in_chunk))
        return super()._reserve_prefill_lookahead(request, computed, wanted)

    def _preempt_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely(Adapter.book)
        result = super()._preempt_request(request, *args, **kwargs)
        self._safely(Adapter.preempted, request)
        return result

    def _handle_stopped_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        if request.resumable:
            self._safely(Adapter.end_turn, request, True)
        finished = super()._handle_stopped_request(request, *args, **kwargs)
        if not finished:
            self._safely(Adapter.arrive, request)
        return finished

    def _free_request(self, request: Any, *args: Any, **kwargs: Any) -> Any:
        self._safely(Adapter.leave, request, self._gpusa_closing)
        return super()._free_request(request, *args, **kwargs)

    def _gpusa_begin(self) -> None:
        if self.gpusa is None and self._gpusa_sound:
            try:
                self.gpusa = self.gpusa_start.adapter()
            except Exception as error:
                self._gpusa_fail(error)

    def _safely(self, method: Callable[..., None], *arguments: Any) -> None:
        if self.gpusa and self._gpusa_sound:
            try:
                self.gpusa.book()  # not every step asks for a grammar
                method(self.gpusa, *arguments)
            except Exception as error:
                self.gpusa.restore()
                self._gpusa_fail(error)

    def _gpusa_fail(self, error: Exception) -> None:
        """vLLM's queues hold every request all along, so the stock order can always take over."""
        self._gpusa_sound = False
        self.gpusa_start.metrics.failed("hook", "the hook failed; using vLLM's order", error)


def _refusal(request: Any) -> Any:
    output = EngineCoreOutput(request.request_id, [], finish_reason=FinishReason.ERROR)
    output.events, output.trace_headers = request.take_events(), request.trace_headers
    if hasattr(output, "error"):  # newer releases turn this into a 503 with the message
        output.error = RequestError("slo_unattainable", REFUSAL, retryable=True)
    return output
