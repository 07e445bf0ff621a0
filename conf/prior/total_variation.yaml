_target_: torchssim.priors.TotalVariation
weight: null  # estimated from the observation
smoothing: 0.0  # as a share of the image's white level
