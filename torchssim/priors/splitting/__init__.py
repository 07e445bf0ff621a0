"""Priors as sums of terms h(Kx), and the prox of such a sum."""
