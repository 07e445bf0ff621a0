"""What the layers that pass Gaussian messages share."""
