format: 1
model: weits
settings:
  alpha: {low: 0.0, high: 1.0, source: "published: the ends of the grid in Table S2"}
  stacks: {choices: [3, 4, 5, 6], source: "published: Table S4"}
  convolution: {choices: [dilated, plain, max_pool, average_pool], source: "published: Table S6"}
  wavelet: {choices: [haar, db2, sym4], source: ours}
  shrinking_kernels: {choices: [false, true], source: ours}
  batch_norm: {choices: [false, true], source: ours}
  blocks: {choices: [2, 3, 5], source: ours}
  depth: {choices: [1, 2, 3], source: ours}
  head_depth: {choices: [0, 1], source: ours}
  hidden_size: {choices: [16, 32, 64, 128, 256], source: ours}
  dropout: {choices: [0.0, 0.05, 0.1, 0.2], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  local: {choices: [true, false], source: ours}
  local_scale: {choices: [log, linear], when: {local: true}, source: ours}
  local_damping: {choices: [false, true], when: {local: true}, source: ours}
  local_size: {choices: [32, 64, 128, 256], when: {local: true}, source: ours}
  span: {choices: [1.0, 0.5, 0.25], source: ours}
  revin: {choices: [true, false], when: {local: false}, source: ours}
  normalisation: {choices: [standard, mean, last], when: {local: false, revin: true}, source: ours}
  weighting: {choices: [metric, equal, window], source: ours}
  learning_rate: {low: 1.0e-4, high: 1.0e-2, log: true, source: ours}
  lookback: {choices: [auto, 336, 720], source: ours}
