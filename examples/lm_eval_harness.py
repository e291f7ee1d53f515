"""Score a compiled model with lm-evaluation-harness: pip install ".[hf]" "lm-eval[hf]".

python examples/lm_eval_harness.py                       # two tiny local tasks
python examples/lm_eval_harness.py --plain               # the same, unmodified
python examples/lm_eval_harness.py --tasks hellaswag --limit 100
"""

import argparse
import json
from pathlib import Path

import datasets
import lm_eval
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager
from lm_eval.utils import make_table
from transformers import AutoModelForCausalLM, AutoTokenizer

import mosaic_compile as mc


def questions(**_):
    lines = Path(__file__).with_name("lm_eval_task.jsonl").read_text("utf-8").splitlines()
    return {"test": datasets.Dataset.from_list([json.loads(line) for line in lines])}


def local_tasks():
    """One task that ranks given answers, and one that generates its answer, as HumanEval does."""
    common = {
        "custom_dataset": questions,
        "test_split": "test",
        "doc_to_text": "text",
        "doc_to_target": "answer",
    }
    choose = {"task": "choose_word", "output_type": "multiple_choice", "doc_to_choice": "choices"}
    write = {
        "task": "write_word",
        "output_type": "generate_until",
        "generation_kwargs": {"until": ["\n"], "max_gen_toks": 2, "do_sample": False},
        "filter_list": [
            {
                "name": "word",
                "filter": [{"function": "regex", "regex_pattern": r"\w+"}, {"function": "take_first"}],
            }
        ],
    }
    return [common | choose, common | write]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", nargs="?", default="openai-community/gpt2")
    parser.add_argument("--tasks", nargs="+", help="of the harness, which downloads their data")
    parser.add_argument("--limit", type=int, help="the most questions to take from each task")
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--plain", action="store_true", help="leave the model unmodified, to compare")
    parser.add_argument("--run-code", action="store_true", help="allow tasks that run what the model writes")
    arguments = parser.parse_args(argv)

    model, client = AutoModelForCausalLM.from_pretrained(arguments.model), mc.Client()
    if not arguments.plain:
        mc.compile(model, client=client, dynamic=True)  # The harness sends batches of many shapes.
    tokenizer = AutoTokenizer.from_pretrained(arguments.model)
    results = lm_eval.simple_evaluate(
        model=HFLM(model, tokenizer=tokenizer, batch_size=arguments.batch_size),
        tasks=arguments.tasks or local_tasks(),
        task_manager=TaskManager(include_defaults=bool(arguments.tasks)),
        limit=arguments.limit,
        confirm_run_unsafe_code=arguments.run_code,
    )
    stats = client.stats()
    print(make_table(results))
    print(f"{stats.weights_uploaded} weights outsourced, {stats.checks_passed:,} checks passed")
    return results, stats


if __name__ == "__main__":
    main()
