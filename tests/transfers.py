"""The scheduler's side of a KV connector, which does for each request what its
`kv_transfer_params` say:

    held      tokens of its prompt that the connector has
    at_once   they are loaded within the step, and not between steps
    unsure    how many times the connector has no answer yet
    fails     the load ends in an error
    send      its blocks are kept after its end, until they have been sent
"""

from vllm.distributed.kv_transfer.kv_connector.v1.base import (
    KVConnectorBase_V1,
    KVConnectorMetadata,
    SupportsHMA,
)
from vllm.v1.outputs import KVConnectorOutput

STEPS = 3  # that a transfer takes


class Metadata(KVConnectorMetadata):
    pass


class Connector(KVConnectorBase_V1, SupportsHMA):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.transfers, self.loads_begun = [], []

    def start_load_kv(self, *_, **__): ...
    def wait_for_layer_load(self, *_): ...
    def save_kv_layer(self, *_, **__): ...
    def wait_for_save(self): ...

    def build_connector_meta(self, _):
        return Metadata()

    def may_load_async(self, request):
        return "held" in (request.kv_transfer_params or {})

    def get_num_new_matched_tokens(self, request, computed):
        assert not request.num_computed_tokens and request.status.name != "RUNNING"
        params = request.kv_transfer_params or {}
        if params.get("unsure"):
            params["unsure"] -= 1
            return None, False
        tokens = max(params.get("held", 0) - computed, 0)
        return tokens, tokens > 0 and not params.get("at_once")

    def update_state_after_alloc(self, request, blocks, tokens):
        params = request.kv_transfer_params or {}
        if tokens and params.pop("held") and not params.get("at_once"):
            self.loads_begun.append(request.request_id)
            kinds = ["finished_recving"] + ["failed_recving"] * bool(params.get("fails"))
            self.transfers.append([STEPS, request.request_id, kinds])

    def request_finished(self, request, block_ids):
        params = request.kv_transfer_params or {}
        if sends := params.get("send") and request.status.name == "FINISHED_LENGTH_CAPPED":
            self.transfers.append([STEPS, request.request_id, ["finished_sending"]])
        return bool(sends), None

    request_finished_all_groups = request_finished

    def advance(self):
        """What the worker would report after one more step."""
        ended = {}
        for transfer in self.transfers:
            transfer[0] -= 1
            for kind in transfer[2] * (not transfer[0]):
                ended.setdefault(kind, set()).add(transfer[1])
        self.transfers = [transfer for transfer in self.transfers if transfer[0]]
        return KVConnectorOutput(**ended)
