"""Everything on the wire, for a real model at the real parameters."""

import collections
import re

import numpy as np
import pytest
import torch
from remote.rig import Tap, upload
from scipy import stats
from support import assert_near, bind, small_client
from torch import nn
from transformers import AutoModel, AutoTokenizer

import mosaic_compile as mc
from mosaic_compile.kernels.layout import PRIMES
from mosaic_compile.runtime.transport import wire
from mosaic_compile.runtime.transport import worker_pb2 as pb

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
TEXTS = ["the merger closes on friday at noon", "the patient was sent home last week"]
_PREFACE_BYTES, _DATA_FRAME = 24, 0


def messages(sent):
    """The gRPC messages of each call, from the HTTP/2 bytes that a client sent."""
    calls, view, at = collections.defaultdict(bytearray), memoryview(sent), _PREFACE_BYTES
    while at < len(sent):
        length = int.from_bytes(view[at : at + 3])
        if view[at + 3] == _DATA_FRAME:
            calls[int.from_bytes(view[at + 5 : at + 9])] += view[at + 9 : at + 9 + length]
        at += 9 + length
    for data in calls.values():
        found = []
        while data:
            assert data[0] == 0, "a message is compressed"
            stop = 5 + int.from_bytes(data[1:5])
            found.append(bytes(data[5:stop]))
            del data[:stop]
        yield found


def tensors(sent):
    """The tensors that a client sent. Every other message is too short to hide one."""
    for call in map(iter, messages(sent)):
        for opening in call:
            if len(opening) > 1000:
                yield wire.join(*wire.parse_chunk(opening), call)


def looks_uniform(ring, limbs):
    """Quantised values are below 2¹⁶, which a uniform element is once in 25,000 times."""
    small = (ring.elements(limbs).abs() < 1 << 16).float().mean()
    counts = [
        torch.bincount(limb.flatten().long() + p // 2, minlength=p)
        for limb, p in zip(limbs, PRIMES, strict=True)
    ]
    return small < 0.01 and all(stats.chisquare(count).pvalue > 1e-10 for count in counts)


def traces(tensor):
    """The first bytes of a tensor, in each format in which it might leak."""
    values = tensor.detach().flatten()[:8]
    dtypes = (torch.float64, torch.float32, torch.float16, torch.bfloat16)
    found = [values.to(dtype).view(torch.uint8).numpy().tobytes() for dtype in dtypes]
    return [trace for trace in found if len(set(trace)) > 4]


def test_the_traffic_of_a_real_model_holds_nothing_plain(keep, served):
    model, tap = AutoModel.from_pretrained(MODEL).eval().requires_grad_(False), keep(Tap(served.url))
    inputs = [AutoTokenizer.from_pretrained(MODEL)(text, return_tensors="pt") for text in TEXTS]
    linears = {name: module for name, module in model.named_modules() if isinstance(module, nn.Linear)}
    private = [tensor for module in linears.values() for tensor in (module.weight, module.bias)]
    hooks = [
        module.register_forward_hook(lambda module, x, y: private.extend((x[0], y)))
        for module in linears.values()
    ]
    expected = [model(**batch).last_hidden_state for batch in inputs]
    for hook in hooks:
        hook.remove()

    client = mc.Client(tap.url)
    mc.compile(model, client=client)
    for batch, reference in zip(inputs, expected, strict=True):
        assert_near(model(**batch).last_hidden_state, reference, 5e-3)
    totals, ring = client.stats(), client._parameters.ring
    assert totals.weights_uploaded == len(linears)
    ((sent, received),) = [tuple(map(bytes, pair)) for pair in tap.streams]
    assert b"/mosaic.v1.Worker/Multiply" in sent, "headers can be read in the capture"

    private += [weight.steps for layer in client._cache._layers.values() for weight in layer.weights]
    secrets = {trace for tensor in private for trace in traces(tensor)}
    secrets |= {word.encode() for word in (*linears, *TEXTS, "attention", "encoder", "pooler", "MiniLM")}
    assert len(secrets) > 500
    assert found_in(sent, secrets) == found_in(received, secrets) == set()

    # No secret fits in another encoding either: tensors are uniform, and the rest is accounted for.
    seen = list(tensors(sent))
    assert sum(limbs.numel() for limbs in seen) == totals.bytes_uploaded + totals.bytes_sent
    assert all(looks_uniform(ring, limbs) for limbs in seen if limbs[0].numel() > 2000)
    assert all(ring.elements(limbs).abs().median() > 1 << 24 for limbs in seen)
    assert all(holds_only_shapes_and_handles(message) for call in messages(sent) for message in call)

    # The same tests do notice a leak.
    leaky, weight = keep(Tap(served.url)), linears["pooler.dense"].weight
    plain = ring.limbs(client._parameters.quantizer(weight.shape[1], weight.device)(weight)[0])
    worker = mc.RemoteWorker(leaky.url)
    upload(worker, "pooler.dense", plain)
    upload(worker, "floats", weight.view(torch.int8).view(4, 1, -1))
    leaked = bytes(leaky.streams[0][0])
    assert {b"pooler.dense", traces(weight)[1]} <= found_in(leaked, secrets)
    assert not looks_uniform(ring, next(tensors(leaked)))
    assert not all(holds_only_shapes_and_handles(first) for first, *_ in messages(leaked))


def found_in(capture, secrets):
    """One pass over the capture finds the few places worth comparing."""
    starts = np.zeros(1 << 24, bool)
    starts[[int.from_bytes(secret[:3]) for secret in secrets]] = True
    data = np.frombuffer(capture, np.uint8)
    places = np.flatnonzero(
        starts[data[:-2].astype(np.int32) << 16 | data[1:-1].astype(np.int32) << 8 | data[2:]]
    )
    lengths = {len(secret) for secret in secrets}
    return secrets & {capture[at : at + length] for at in places.tolist() for length in lengths}


def holds_only_shapes_and_handles(message):
    for kind in (pb.Chunk, pb.AllocateRequest, pb.StackRequest, pb.RenewRequest):
        try:
            request = wire.parse(kind, message)
        except wire.MalformedError:
            continue
        request.DiscardUnknownFields()
        if request.ByteSize() == len(message) and len(request.session) in (0, wire.SESSION_BYTES):
            names = [*getattr(request, "parts", ()), *getattr(request, "free", ())]
            names += [handle] if (handle := getattr(request, "handle", "")) else []
            return all(re.fullmatch("[0-9a-f]{32}", name) for name in names)
    return False


@pytest.mark.parametrize("tokens", [3, 300])
def test_message_sizes_depend_on_shapes_alone(keep, embedded, tokens):
    def sizes(fill):
        tap, weight, x = keep(Tap(embedded.url)), fill(50, 100), fill(tokens, 100)
        layer = bind(small_client(tap.url), weight)
        layer(x, None, x.dtype)
        renewal = len(pb.RenewRequest(session=bytes(16)).SerializeToString())  # Those go by the clock.
        return sorted(
            len(m) for call in messages(bytes(tap.streams[0][0])) for m in call if len(m) != renewal
        )

    assert sizes(torch.zeros) == sizes(torch.randn)
