"""The accept step and its adaptation, and the samplers that need no gradient."""
