"""What the sampling experiments share."""
