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
