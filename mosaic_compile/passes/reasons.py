"""Why a product stays on the trusted side, in the words that reports use."""

ACTIVATIONS = "a product of two activations, with no weight to mask"
EXCLUDED = "matched by exclude"
NOT_INCLUDED = "not matched by include"
UNPROFITABLE = "policy='profitable': masking costs the client more than the product"

BATCHED = "a batched product, with another weight for each batch entry"
CONVOLUTION = "a convolution"
EMPTY = "an empty weight"
NESTED_GRAPH = "inside a checkpoint, torch.cond or custom autograd function"
NOT_FROZEN = "its weight is not a parameter or buffer, or changes during the call"
QUANTISED = "already quantised"
ROUTED = "routed by its input, as experts are: its traffic would reveal the routing"
TENSOR_KIND = "not a dense floating-point tensor, or under vmap"
TWO_WEIGHTS = "a product of two weights"
UNSUPPORTED = "an operator that the backend cannot rewrite: {}"

EXPECTED = frozenset({ACTIVATIONS, EXCLUDED, NOT_INCLUDED, UNPROFITABLE})
"""Reasons that deserve no warning."""
