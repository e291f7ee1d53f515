import pytest
import torch
from support import Recorder, assert_near, outsource, small_client
from tiny_models import causal_model
from uniformity import assert_uniform

import mosaic_compile as mc

BUCKETS = {"pad_inputs": 64, "pad_outputs": 128, "pad_tokens": 16, "pad_layers": 16}


def seen_by_worker(model, lengths, **options):
    worker = Recorder()
    compiled, client = outsource(model, small_client(worker), dynamic=True, **options)
    for length in lengths:
        ids = torch.randint(1, 90, (1, length))
        with torch.no_grad():
            assert_near(compiled(ids, use_cache=False).logits, model(ids).logits, 5e-3)
    return worker, client.stats()


def test_two_models_and_two_prompt_lengths_look_alike():
    first = causal_model("Llama", intermediate_size=100, vocab_size=300)
    second = causal_model("Qwen2", hidden_size=48, intermediate_size=120, num_hidden_layers=3, vocab_size=380)
    (a, stats), (b, _) = (
        seen_by_worker(first, [5, 20], **BUCKETS),
        seen_by_worker(second, [13, 31], **BUCKETS),
    )
    assert a.events == b.events
    assert len({event for event in a.events if event[0] == "gemm"}) == 8  # Several buckets are in use.
    assert (stats.round_trips, stats.checks_passed) == (32, 32)
    assert stats.parameters_outsourced == 2 * (32 * 96 + 3 * 32 * 100) + 32 * 300
    for upload in a.uploads:
        assert_uniform(upload)


def test_without_padding_prompt_lengths_show():
    model = torch.nn.Sequential(torch.nn.Linear(8, 8))
    views = {}
    for bucket in (1, 8):
        worker = Recorder()
        compiled, _ = outsource(model, small_client(worker), pad_tokens=bucket)
        for tokens in (3, 7, 0, 9):
            assert compiled(torch.randn(tokens, 8)).shape == (tokens, 8)
        views[bucket] = [message.shape[1] for message in worker.inputs]
    assert views == {1: [3, 7, 9], 8: [8, 8, 16]}


def test_a_dummy_layer_is_checked_like_any_other():
    class CheatsOnSecond(Recorder):
        def gemm(self, handle, limbs):
            return super().gemm(handle, limbs) * (len(self.inputs) != 2)

    compiled, _ = outsource(torch.nn.Linear(8, 8), small_client(CheatsOnSecond()), pad_layers=2)
    with pytest.raises(mc.IntegrityError):
        compiled(torch.randn(1, 8))
