import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

TEXT = (
    "The ferry leaves at six, and the café by the pier opens an hour before it. "
    "Most mornings the same few people wait there: a nurse, two fitters, and a boy with a cello.\n"
    "When fog closes the sound they share a table, and nobody looks at the clock."
)


@pytest.fixture(scope="session")
def text():
    return TEXT


@pytest.fixture(scope="session")
def tokenizer():
    """One token a byte."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    inner = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    inner.pre_tokenizer, inner.decoder = pre_tokenizers.ByteLevel(False), decoders.ByteLevel()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=inner, eos_token="<end>")


@pytest.fixture(scope="session")
def make_model():
    def make(family="gpt2", blocks=2):
        torch.manual_seed(0)
        shape = {"hidden_size": 48, "num_hidden_layers": blocks, "num_attention_heads": 2}
        shape |= {"vocab_size": 257, "max_position_embeddings": 64, "bos_token_id": 256, "eos_token_id": 256}
        if family != "gpt2":
            shape |= {"intermediate_size": 64, "num_key_value_heads": 1}
        config = transformers.AutoConfig.for_model(family, initializer_range=0.1, **shape)
        model = transformers.AutoModelForCausalLM.from_config(config).eval()
        for name, parameter in model.named_parameters():
            if name.endswith("bias"):
                torch.nn.init.normal_(parameter, std=0.1)
        return model

    return make


@pytest.fixture(scope="session")
def model_folder(tmp_path_factory, make_model, tokenizer):
    folder = tmp_path_factory.mktemp("model")
    make_model(blocks=1).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder
