"""What the image restoration experiments share."""
