"""Small random language models."""

import transformers

SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 4, "num_key_value_heads": 2}


def causal_model(family="Llama", **settings):
    defaults = {**SIZES, "num_hidden_layers": 2, "vocab_size": 96, "initializer_range": 0.3}
    tokens = {"pad_token_id": 0, "bos_token_id": None, "eos_token_id": None}
    config = getattr(transformers, f"{family}Config")(**defaults | tokens | settings)
    return getattr(transformers, f"{family}ForCausalLM")(config).eval()
