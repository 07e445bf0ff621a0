"""What every optimizer shares: its settings, the proximal step and its saved state."""
