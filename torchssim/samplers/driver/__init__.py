"""What every sampler runs on: targets, the loop, the record of draws, the verdict and saved states."""
