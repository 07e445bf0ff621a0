# @package _global_
entry: torchssim.experiments.sparse_logistic.run

compile: false  # the steps are matrix products, and run eagerly
data:
  path: null  # a LIBSVM file, or a CSV table with data.label; by default scikit-learn's breast cancer set
  label: null  # the name of the table's column of labels
  ignore: []  # its columns to leave out
  separator: null  # these three are found from the file where it shows them
  decimal: null  # point or comma
  encoding: null
  standardize: true  # a table's columns; a LIBSVM file stays sparse, and as it is
  intercept: true
weight: 0.01  # of the elastic net, beside the mean loss
l1_ratio: 0.9
max_passes: 300
methods: [ProxSGD, RDA, ProxAdagrad, SAG, SAGA, SVRG, S2GD, Finito, MISO, SDCA, BlockForwardBackward, BlockDouglasRachford]
