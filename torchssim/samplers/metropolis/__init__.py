"""The accept step and its adaptation, and the samplers that need no gradient."""

from ..._base.moved import former_names

__getattr__ = former_names(__name__)
