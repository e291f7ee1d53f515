"""Decisions on a remote accelerator: prefill a long system prompt once, then classify each query in one pass.

python examples/remote_decision.py                              # starts a worker on this machine
python examples/remote_decision.py --worker grpcs://host:7443 "The soup was cold."

It needs pip install ".[hf,grpc]". The worker sees neither the weights, the prompt, a query nor a decision.
"""

import argparse
import contextlib
import subprocess
import sys
import time

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import mosaic_compile as mc

LABELS = ["positive", "negative"]
EXAMPLES = [
    ("The staff were friendly and the room was spotless.", "positive"),
    ("The package arrived late and the box was crushed.", "negative"),
    ("It stopped working after two days.", "negative"),
    ("Great value, and it was easy to set up.", "positive"),
    ("Nobody answered my calls, and I never got a refund.", "negative"),
    ("The best meal we have had all year.", "positive"),
    ("The battery lasts all week, which is wonderful.", "positive"),
    ("The seats were dirty and the driver was rude.", "negative"),
    ("Support solved my problem in five minutes.", "positive"),
    ("A waste of money. I would not buy it again.", "negative"),
    ("The app crashes every time I open it.", "negative"),
    ("Beautiful design, and it works perfectly.", "positive"),
]
QUERIES = [
    "I love it, and so do my children.",
    "The screen broke and the repair was terrible.",
    "Fast delivery and excellent quality.",
    "The food was cold and the waiter ignored us.",
]


def question(text):
    return f"\n\nReview: {text}\nSentiment:"


class Classifier:
    """Keeps the system prompt's keys and values on the client, and returns to them after each query."""

    def __init__(self, model, tokenizer):
        self.model, self.tokenizer = model, tokenizer
        self.label_ids = [tokenizer.encode(f" {label}", add_special_tokens=False)[0] for label in LABELS]
        prompt = "Each customer review below is labelled with its sentiment, positive or negative."
        prompt += "".join(f"{question(text)} {label}" for text, label in EXAMPLES)
        ids = tokenizer(prompt, return_tensors="pt").input_ids
        self.prompt_tokens = ids.shape[1]
        self.cache = model(ids, use_cache=True, logits_to_keep=1).cache
        # A small model leans to one label whatever it reads. Reviews that say nothing measure by how much.
        self.lean = torch.stack([self.scores(text) for text in ("N/A", "...", "Text")]).mean(0)

    def __call__(self, text):
        """The probability of each label."""
        return (self.scores(text) - self.lean).softmax(0)

    def scores(self, text):
        ids = self.tokenizer(question(text), return_tensors="pt", add_special_tokens=False).input_ids
        if self.prompt_tokens + ids.shape[1] > self.model.config.max_position_embeddings:
            sys.exit(f"A query of {ids.shape[1]} tokens does not fit after the system prompt. Shorten it.")
        logits = self.model(ids, cache=self.cache, logits_to_keep=1).logits
        self.cache.crop(-ids.shape[1])
        return logits[0, -1, self.label_ids].float()


@contextlib.contextmanager
def local_server():
    command = [sys.executable, "-m", "mosaic_compile", "serve", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().strip() or sys.exit("The worker did not start.")
        finally:
            server.terminate()


@torch.no_grad()
def decide(name, workers, queries):
    client = mc.Client(workers)
    model, tokenizer = AutoModelForCausalLM.from_pretrained(name).eval(), AutoTokenizer.from_pretrained(name)
    expected = list(map(Classifier(model, tokenizer), queries))

    classify = Classifier(mc.compile(model, client=client, dynamic=True), tokenizer)
    print(f"Prefilled a system prompt of {classify.prompt_tokens} tokens.")
    for query, plain in zip(queries, expected, strict=True):
        trips, began = client.stats().round_trips, time.perf_counter()
        probability, label = classify(query).max(0)
        seconds, trips = time.perf_counter() - began, client.stats().round_trips - trips
        print(
            f"{LABELS[label]} {probability:.3f} (plain model: {plain[label]:.3f}), "
            f"{trips} round trips, {seconds:.2f} s: {query}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("queries", nargs="*", default=QUERIES, metavar="QUERY")
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--worker", action="append", metavar="URL", help="repeatable")
    arguments = parser.parse_args()
    try:
        with contextlib.ExitStack() as stack:
            decide(
                arguments.model, arguments.worker or stack.enter_context(local_server()), arguments.queries
            )
    except mc.MosaicError as error:
        sys.exit(str(error))
