"""Bad messages, in both directions."""

import contextlib
import itertools
import subprocess
import sys

import grpc
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from remote.rig import Embedded, Impostor, assert_multiplies, channel, limbs, upload
from support import Tamperer, assert_near, bind, small_client

import mosaic_compile as mc
from mosaic_compile.runtime.transport import lane, wire
from mosaic_compile.runtime.transport import worker_pb2 as pb

Code = grpc.StatusCode
SESSION = bytes(16)
# A reply of 1,000 rows takes one chunk for SHORT tokens, and two for LONG.
ROWS, SHORT, LONG = 1000, 2, 1001


@pytest.fixture(scope="module")
def impostor():
    with contextlib.closing(Impostor()) as server:
        yield server


@pytest.fixture(scope="module")
def ask(impostor):
    """The client's result when the server answers a product with `messages`."""

    def result(tokens, messages, products=1):
        impostor.answer = messages if callable(messages) else lambda context: messages
        worker = mc.RemoteWorker(impostor.url, retry_seconds=0)
        worker.stack("s", ["w"], ROWS)
        return [worker.gemm("s", limbs(tokens, 1)) for _ in range(products)][-1]

    return result


def chunk(tokens, rows, size):
    return pb.Chunk(rows=tokens, columns=rows, data=bytes(size)).SerializeToString()


FULL, TAIL = chunk(LONG, ROWS, wire.CHUNK_BYTES), chunk(0, 0, 4 * LONG * ROWS - wire.CHUNK_BYTES)


def test_the_impostor_can_give_a_well_formed_reply(ask):
    assert ask(SHORT, [chunk(SHORT, ROWS, 8000)]).shape == (4, SHORT, ROWS)
    assert ask(LONG, [FULL, TAIL]).shape == (4, LONG, ROWS)


@pytest.mark.parametrize(
    ("tokens", "messages", "cause"),
    [
        (SHORT, list, "missing"),
        (SHORT, lambda: [b"\xff"], "not a Chunk"),
        (SHORT, lambda: [chunk(SHORT, ROWS, 8000)[:100]], "not a Chunk"),
        (SHORT, lambda: [chunk(SHORT, ROWS, 7999)], "truncated"),
        (SHORT, lambda: [chunk(SHORT, ROWS, 8001)], "oversized"),
        (SHORT, lambda: [chunk(SHORT, ROWS, 2 * wire.CHUNK_BYTES)], "oversized"),
        (SHORT, lambda: [chunk(ROWS, SHORT, 8000)], "wrong shape"),
        (SHORT, lambda: [chunk(2**32 - 1, 2**32 - 1, 8000)], "wrong shape"),
        (LONG, list, "missing"),
        (LONG, lambda: [FULL], "truncated"),
        (LONG, lambda: [FULL, FULL], "oversized"),
        (LONG, lambda: itertools.chain([FULL], itertools.repeat(b"")), "truncated"),
    ],
)
def test_malformed_replies_are_integrity_errors(ask, tokens, messages, cause):
    with pytest.raises(mc.IntegrityError, match=cause):
        ask(tokens, messages())


def test_surplus_chunks_are_read_only_as_the_next_reply_and_refused(ask, monkeypatch):
    monkeypatch.setattr(lane, "_LONGEST_LIFE", 6)
    with pytest.raises(mc.IntegrityError, match="wrong shape"):
        ask(LONG, itertools.chain([FULL], itertools.repeat(TAIL)), products=2)


@given(st.integers(0, 20) | st.integers(7995, 8010), st.integers(0, 3), st.binary(max_size=6))
def test_a_damaged_reply_is_refused_or_has_the_shape_asked_for(ask, position, removed, inserted):
    message = chunk(SHORT, ROWS, 8000)
    message = message[:position] + inserted + message[position + removed :]
    try:
        reply = ask(SHORT, [message])
    except mc.IntegrityError as error:
        assert "malformed" in str(error) and (removed or inserted)
    else:
        assert reply.shape == (4, SHORT, ROWS)
        assert reply.numpy().tobytes() == pb.Chunk.FromString(message).data


@given(st.sampled_from([code for code in Code if code != Code.OK]), st.text(max_size=50), st.integers(1, 10))
@example(Code.INTERNAL, "\x1b[2J\r\n\u202e" + "x" * 400, 10)
def test_a_servers_words_are_bounded_and_printable(ask, code, text, repeats):
    with pytest.raises(mc.WorkerError) as caught:
        ask(SHORT, lambda context: context.abort(code, text * repeats))
    assert len(str(caught.value)) < 600 and str(caught.value).isprintable()


def test_a_huge_or_compressed_reply_takes_no_memory(impostor):
    script = """if True:
        import sys, torch, mosaic_compile as mc
        peak = lambda: int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]) << 10
        worker = mc.RemoteWorker(sys.argv[1])
        worker.stack("s", ["w"], 1)
        before = peak()
        for _ in range(2):
            try:
                worker.gemm("s", torch.zeros(4, 1, 1, dtype=torch.int8))
            except mc.MosaicError:
                print(peak() - before)
    """
    compressions = iter([grpc.Compression.NoCompression, grpc.Compression.Gzip])

    def answer(context):
        context.set_compression(next(compressions))
        return [bytes(128 << 20)]

    impostor.answer = answer
    printed = subprocess.run([sys.executable, "-c", script, impostor.url], capture_output=True, check=True)
    growth = [int(word) for word in printed.stdout.split()]
    assert len(growth) == 2 and max(growth) < 32 << 20


def _flip(reply):
    reply[0, -1, -1] ^= 1
    return reply


def _unreduce(reply):
    """The same residue, but not the centred one."""
    index = (reply[3] > 105).nonzero()[0].tolist()
    reply[3, index[0], index[1]] = int(reply[3, index[0], index[1]]) - 233
    return reply


@pytest.mark.parametrize("sharding", ["matrix", "layer"])
@pytest.mark.parametrize("cheat", ["wrong", "replayed", "unreduced", "truncated"])
def test_a_cheat_is_named_and_never_used_again(keep, embedded, sharding, cheat):
    server, replies = keep(Embedded(Tamperer())), []
    client = small_client([embedded.url, server.url], sharding=sharding)
    weight, x = torch.randn(200, 100), torch.randn(5, 100)
    layer = bind(client, weight)
    server.worker.change = lambda reply: replies.append(reply) or reply
    assert_near(layer(x, None, x.dtype), x @ weight.T)
    change = {"wrong": _flip, "replayed": lambda _: replies[0], "unreduced": _unreduce}
    server.worker.change = change.get(cheat, lambda reply: reply[:, :, 1:])
    with pytest.raises(mc.IntegrityError, match=f"Worker {server.url} failed the integrity check") as caught:
        layer(x, None, x.dtype)
    assert embedded.url not in str(caught.value)
    server.worker.change = replies.append
    assert_near(layer(x, None, x.dtype), x @ weight.T)
    assert len(replies) == 1


@given(st.binary(max_size=300), st.integers(0, 300), st.binary(max_size=8))
@example(b"ab", 300, b"\x0a\x00")
def test_chunks_are_read_exactly_as_the_library_reads_them(data, length, suffix):
    message = pb.Chunk(data=data, rows=3, handle="h").SerializeToString()[:length] + suffix

    def outcome(read):
        try:
            fields, data = read()
        except wire.MalformedError:
            return None
        return fields.rows, fields.columns, fields.handle, bytes(data)

    expected = outcome(lambda: (fields := wire.parse(pb.Chunk, message), fields.data))
    assert outcome(lambda: wire.parse_chunk(message)) == expected


@pytest.mark.parametrize("columns", [1, 31, 32, 4096, 524_288, 1_000_001])
def test_chunks_are_written_exactly_as_the_library_writes_them(columns):
    x = limbs(1, columns)
    data = x.numpy().tobytes()
    expected = [pb.Chunk(data=data[: wire.CHUNK_BYTES], rows=1, columns=columns, handle="h")]
    expected += [pb.Chunk(data=rest)] if (rest := data[wire.CHUNK_BYTES :]) else []
    assert list(wire.split(x, handle="h")) == [message.SerializeToString() for message in expected]


@pytest.fixture(scope="module")
def victim():
    """A server with an honest client, and a way to send it anything in another session."""
    with contextlib.closing(Embedded(memory=1 << 20)) as server, channel(server.url) as connection:
        honest, sloppy, matrix = mc.RemoteWorker(server.url), mc.RemoteWorker(server.url), limbs(2, 3)
        stack = upload(honest, "w", matrix)
        sloppy._session()._id = SESSION

        def send(*calls):
            upload(sloppy, "w", limbs(2, 3))
            codes = []
            for method, messages in calls:
                call = connection.stream_stream(f"/{wire.SERVICE}/{method}")(iter(messages), timeout=30)
                with contextlib.suppress(grpc.RpcError):
                    list(call)
                codes.append(call.code())
            assert server.worker.bytes_held <= server.store.used <= 1 << 20
            assert_multiplies(honest, stack, matrix)
            server.store.close(f"0/{SESSION.hex()}")
            assert (server.store.clients, server.worker.bytes_held) == (1, matrix.numel())
            return codes

        yield send


_sizes = st.sampled_from([2, 3, 0, 1, 4, 1000, 1 << 20, 1 << 22, 2**32 - 1])
_handles = st.sampled_from(["w", "w stacked", "new", "", "x" * 200, "../w"])
_session = st.sampled_from([SESSION] * 5 + [b"", bytes(17)])
_data = st.sampled_from([24, 12, 0, 25]).map(bytes)
_chunks = st.builds(
    pb.Chunk, session=_session, handle=_handles, first_row=_sizes, rows=_sizes, columns=_sizes, data=_data
)
_REQUESTS = {
    "Renew": st.builds(pb.RenewRequest, session=_session, free=st.lists(_handles)),
    "Close": st.builds(pb.CloseRequest, session=_session),
    "Allocate": st.builds(
        pb.AllocateRequest,
        session=_session,
        handle=_handles,
        ring=st.integers(0, 3),
        rows=_sizes,
        columns=_sizes,
    ),
    "Stack": st.builds(
        pb.StackRequest, session=_session, handle=_handles, parts=st.lists(_handles), rows=_sizes
    ),
    "Write": _chunks,
    "Multiply": _chunks,
}


@st.composite
def _calls(draw):
    method = draw(st.sampled_from(list(_REQUESTS)))
    message = _REQUESTS[method].map(lambda request: request.SerializeToString()) | st.binary(max_size=20)
    streams = method in ("Write", "Multiply")
    return method, draw(st.lists(message, min_size=1 - streams, max_size=1 + streams))


@given(st.lists(_calls(), min_size=4, max_size=12))
def test_malformed_requests_get_a_refusal_and_harm_nobody(victim, calls):
    assert set(victim(*calls)) <= {Code.OK, Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.RESOURCE_EXHAUSTED}


def test_requests_past_a_limit_are_refused_from_their_header(victim):
    def product(tokens, columns, size):
        fields = {"session": SESSION, "handle": "w stacked", "rows": tokens, "columns": columns}
        return "Multiply", [pb.Chunk(data=bytes(size), **fields).SerializeToString()]

    bad = [product(2**32 - 1, 3, 12), product(0, 3, 0), product(1, 4, 16), product(1, 3, 11)]
    codes = victim(product(1, 3, 12), *bad, product(1, 3, 2 * wire.CHUNK_BYTES))
    assert codes == [Code.OK, *[Code.INVALID_ARGUMENT] * 4, Code.RESOURCE_EXHAUSTED]
