import pytest

from gpusa.client.stream import Stream

EVENTS = (
    b'data: {"choices": [{"delta": {"role": "assistant", "content": ""}}]}\n\n'
    b": a comment\r\n\r\n"
    b'data: {"choices": [{"delta": {"content": "a"}}]}\n\n'
    b'data: {"choices": 7}\n\ndata: [1]\n\ndata: {\n\n'
    b'data: {"choices": [{"text": "", "finish_reason": "stop"}]}\n\n'
    b'data: {"choices": [], "usage": {"prompt_tokens": 9, "completion_tokens": 3}}\n\n'
)


def test_events_split_anywhere_come_out_whole():
    for size in (1, 7, len(EVENTS)):
        stream = Stream()
        pieces = [stream.feed(EVENTS[at : at + size]) for at in range(0, len(EVENTS), size)]
        assert b"".join(pieces) == EVENTS and all(
            p.endswith((b"\n\n", b"\n\r\n")) for p in pieces if p
        )
        assert stream == Stream(chunks=2, prompt_tokens=9, completion_tokens=3, finished=True)


OTHERS = {
    "responses": [
        b'{"type": "response.created", "response": {"object": "response", "id": "r"}}',
        *[b'{"type": "response.output_text.delta", "delta": "a"}'] * 20,
        b'{"type": "response.completed", "response": {"error": null, '
        b'"usage": {"input_tokens": 9, "output_tokens": 21}}}',
    ],
    "messages": [
        b'{"type": "message_start", "message": {"usage": {"input_tokens": 9}}}',
        *[b'{"type": "content_block_delta", "delta": {"text": "a"}}'] * 20,
        b'{"type": "message_delta", "usage": {"output_tokens": 21}}',
        b'{"type": "message_stop"}',
    ],
}


@pytest.mark.parametrize("size", [1, 50, None])
@pytest.mark.parametrize("name", OTHERS)
def test_skimming_other_apis(name, size):
    events, stream = [b"event: x\ndata: " + data + b"\n\n" for data in OTHERS[name]], Stream()
    whole = b"".join(events)
    pieces = [whole[at : at + size] for at in range(0, len(whole), size)] if size else events
    assert b"".join(map(stream.skim, pieces)) == whole
    stream.close()
    assert stream.usage() == (20, 21, 9, 0)
    assert stream.finished and not stream.error
