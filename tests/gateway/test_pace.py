import pytest
from gpusa_gateway.pace import Pace

from gpusa.online.ticket import Ticket
from gpusa.online.timing import Step, Timing


def test_streams_correct_a_model_that_is_ten_times_too_slow(model):
    timing = Timing(model)
    pace, now, decoding = Pace(timing, 2048), 0.0, []
    for k in range(60):
        pace.restart(now)
        fresh = Ticket(None, now, 100 + 37 * k % 900)
        for step in range(9):
            context = sum(ticket.input_len + ticket.generated for ticket in decoding)
            now += (
                Step(step == 0, fresh.input_len * (step == 0), len(decoding), context).ms(model)
                / 10
            )
            for ticket in decoding:
                ticket.generated += 1
                pace.token(ticket, 1, False, step == 0, now)
            if step == 0:
                pace.token(fresh, 1, True, False, now)
                decoding = [*decoding[-(k % 12 + 1) :], fresh]
    for step in (Step(1, 600, 6, 3000), Step(0, 0, 6, 3000)):
        assert step.ms(timing.refit()) == pytest.approx(step.ms(model) / 10, rel=0.1)
