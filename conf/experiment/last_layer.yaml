# @package _global_
entry: torchssim.experiments.last_layer.run

compile: false
hub: false  # true downloads timm/resnet18.a1_in1k from the Hugging Face hub
data:
  weights: null  # a state dict of torchvision's ResNet-18; with neither this nor the hub, the weights are random
  path: null  # a folder with a subfolder of pictures for each class; by default, scikit-learn's digits
  image_size: 64  # photographs want 224
  per_class: 20  # pictures to train on; the others are held out
num_features: 100  # principal components of the 512
layer: {_target_: torchssim.layers.ExpectationPropagation, num_layers: 15}
steps: {maximum_likelihood: 500, ep: 30}
