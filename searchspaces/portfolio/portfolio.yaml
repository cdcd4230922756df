# The configurations that a search tries after each model's defaults, in order. Added to those before it, each
# lowered the error on later rows the most, of 81 candidates on 11 problems.
# `python benchmarks/replay portfolio` writes this file: see docs/search.md.
portfolio:
- model: treedrnet
  settings: {hidden_size: 256, tree_depth: 2, blocks: 1, depth: 2, dropout: 0.0, loss: huber, revin: true,
    normalisation: last, weighting: equal, learning_rate: 0.002597}
  lookback_ratio: 0.67
- model: tide
  settings: {decoder_output: 8, temporal_hidden: 128}
  lookback_ratio: 0.4
- model: weits
  settings: {alpha: 0.4957, stacks: 6, convolution: max_pool, wavelet: sym4, shrinking_kernels: false,
    batch_norm: false, blocks: 2, depth: 1, head_depth: 0, hidden_size: 32, dropout: 0.0, loss: mae, revin: false,
    normalisation: standard, weighting: window, learning_rate: 0.001951}
  lookback_ratio: 0.2
- model: tide
  settings: {calendar: true, weighting: equal, learning_rate: 0.001877}
- model: weits
  settings: {alpha: 0.6098, stacks: 4, convolution: dilated, wavelet: sym4, shrinking_kernels: false,
    batch_norm: false, blocks: 3, depth: 3, head_depth: 0, hidden_size: 64, dropout: 0.1, loss: mse, revin: true,
    normalisation: mean, weighting: metric, learning_rate: 0.006236}
  lookback_ratio: 0.67
- {model: weits, lookback_ratio: 2.0}
- model: tide
  settings: {decoder_layers: 1, dropout: 0.0, loss: mae}
- model: treedrnet
  settings: {hidden_size: 32, tree_depth: 2, blocks: 2, depth: 3, dropout: 0.0, loss: huber, revin: true,
    normalisation: standard, weighting: equal, learning_rate: 0.0001038}
  lookback_ratio: 0.2
- model: treedrnet
  settings: {hidden_size: 128, tree_depth: 1, blocks: 1, depth: 3, dropout: 0.0, loss: huber, revin: true,
    normalisation: standard, weighting: metric, learning_rate: 0.001535}
