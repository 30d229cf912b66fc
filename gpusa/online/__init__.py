"""What a continuous-batching engine runs in its next step, free of any engine's types.

An engine reports events to a `Dispatcher`, and asks it for each step's `Decision`. The compiled
step rule of `gpusa_kernels.engine` makes that.

These names are the face that the simulator, the vLLM hook and the gateway use. Users have
`gpusa.Planner`, so there is no `__all__`.
"""

from gpusa.checks import MAX_TOKENS as MAX_TOKENS
from gpusa.latency import for_steps as for_steps
from gpusa.online import assignment as assignment
from gpusa.online.assignment import Load as Load
from gpusa.online.assignment import Router as Router
from gpusa.online.dispatcher import Capacity as Capacity
from gpusa.online.dispatcher import Decision as Decision
from gpusa.online.dispatcher import Dispatcher as Dispatcher
from gpusa.online.fairness import Fairness as Fairness
from gpusa.online.lengths import Lengths as Lengths
from gpusa.online.live import LiveDispatcher as LiveDispatcher
from gpusa.online.live import now_ms as now_ms
from gpusa.online.metrics import Metrics as Metrics
from gpusa.online.metrics import merge as merge
from gpusa.online.metrics import published_model as published_model
from gpusa.online.options import Options as Options
from gpusa.online.reloading import Reloader as Reloader
from gpusa.online.reloading import describe as describe
from gpusa.online.reloading import overridden as overridden
from gpusa.online.replanning import Replanner as Replanner
from gpusa.online.request_log import RequestLog as RequestLog
from gpusa.online.sequence import Needs as Needs
from gpusa.online.sequence import SeqState as SeqState
from gpusa.online.sequence import Slo as Slo
from gpusa.online.terms import SLO_FIELDS as SLO_FIELDS
from gpusa.online.terms import WAITED_HEADER as WAITED_HEADER
from gpusa.online.terms import Terms as Terms
from gpusa.online.terms import from_headers as from_headers
from gpusa.online.terms import merged as merged
from gpusa.online.terms import read_terms as read_terms
from gpusa.online.timing import Step as Step
from gpusa.online.timing import Timing as Timing
from gpusa.online.warming import freeze_heap as freeze_heap
from gpusa.online.warming import warm_up as warm_up
from gpusa.online.warming import warm_up_elsewhere as warm_up_elsewhere
