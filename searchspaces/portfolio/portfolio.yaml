# The configurations that a search tries after each model's defaults, in order: see docs/search.md.
# The first is WEITS with no local forecast, which errs otherwise than the defaults. The others were chosen by
# `python benchmarks/replay portfolio`, of 81 candidates with no local forecast on 11 problems; TiDE's has one now.
portfolio:
- model: weits
  settings: {local: false, learning_rate: 0.001}
- model: treedrnet
  settings: {local: false, hidden_size: 256, tree_depth: 2, blocks: 1, depth: 2, dropout: 0.0, loss: huber, revin: true,
    normalisation: last, weighting: equal, learning_rate: 0.002597}
  lookback_ratio: 0.67
- model: tide
  settings: {local_damping: true, decoder_output: 8, temporal_hidden: 128}
  lookback_ratio: 0.4
- model: weits
  settings: {local: false, alpha: 0.5658, stacks: 3, convolution: plain, wavelet: sym4, shrinking_kernels: false, batch_norm: true,
    blocks: 5, depth: 3, head_depth: 1, hidden_size: 16, dropout: 0.0, loss: mae, revin: true, normalisation: last,
    weighting: metric, learning_rate: 0.0004567}
  lookback_ratio: 2.0
