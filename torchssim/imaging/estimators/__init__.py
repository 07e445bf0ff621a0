"""What can be measured in a picture itself: bad pixels, the noise, the photons' gain and the PSF's orientation."""
