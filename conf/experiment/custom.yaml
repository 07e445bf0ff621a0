# @package _global_
defaults:
  - /prior: gaussian
  - /likelihood: gaussian
  - /method: expectation_propagation
  - /estimator: null  # it runs first; EM and its kin tune the parts that have learnable=true
  - _self_

entry: torchssim.experiments.custom.run

compile: false
data:
  shape: [32]  # of x, which comes from the prior if that can be sampled, and else is made of a few steps
  operator: matrix  # or blur, or identity
  measurements: 64  # of the matrix
  gain: 5.0  # of the operator, which sets the signal-to-noise ratio
  # Your own data, in NPY, NPZ, MAT or CSV files. A Gaussian likelihood.std or prior.std that is null is estimated.
  path: null  # the matrix A, or a file with both A and y; file.mat[name] picks an array
  observed: null  # the measurements y
  label: null  # the name of their column or array, if it is not y
  ignore: []  # columns of a table to leave out
  decimal: null  # point or comma, where the numbers do not show it
  intercept: false  # adds a column of ones
