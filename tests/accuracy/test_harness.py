import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "lm_eval_harness.py"


def test_the_harness_scores_a_compiled_model_as_it_does_the_plain_one(
    monkeypatch, capsys, model_folder, fixed_keys
):
    fixed_keys()
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("lm_eval.evaluator.add_env_info", lambda results: None)  # It runs pip and lscpu.
    main = runpy.run_path(str(EXAMPLE))["main"]
    (plain, _), (compiled, stats) = main([str(model_folder), "--plain"]), main([str(model_folder)])

    def answers(results, task):
        return [answer for sample in results["samples"][task] for (answer,) in sample["resps"]]

    expected, got = ([score for score, _ in answers(run, "choose_word")] for run in (plain, compiled))
    assert len(got) == 24 and got != expected and got == pytest.approx(expected, abs=0.01)
    assert answers(compiled, "write_word") == answers(plain, "write_word")
    assert compiled["results"]["choose_word"]["acc,none"] == plain["results"]["choose_word"]["acc,none"]
    # Five layers, in three batches of choices and two steps of generation.
    assert (stats.weights_uploaded, stats.checks_passed, stats.local_layers) == (5, 5 * (3 + 2), {})
    assert "write_word" in capsys.readouterr().out
