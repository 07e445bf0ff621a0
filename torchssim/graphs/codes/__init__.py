"""Binary linear codes."""
