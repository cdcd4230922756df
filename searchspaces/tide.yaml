format: 1
model: tide
settings:
  hidden_size: {choices: [256, 512, 1024], source: "published: Table 2"}
  encoder_layers: {choices: [1, 2, 3], source: "published: Table 2"}
  decoder_layers: {choices: [1, 2, 3], source: "published: Table 2"}
  decoder_output: {choices: [4, 8, 16, 32], source: "published: Table 2"}
  temporal_hidden: {choices: [32, 64, 128], source: "published: Table 2"}
  dropout: {choices: [0.0, 0.1, 0.2, 0.3, 0.5], source: "published: Table 2"}
  layer_norm: {choices: [true, false], source: "published: Table 2"}
  calendar: {choices: [true, false], source: ours}
  decompose: {choices: [false, true], source: ours}
  loss: {choices: [mae, huber, mse], source: ours}
  local: {choices: [true, false], source: ours}
  local_scale: {choices: [log, linear], when: {local: true}, source: ours}
  local_damping: {choices: [false, true], when: {local: true}, source: ours}
  local_size: {choices: [32, 64, 128, 256], when: {local: true}, source: ours}
  span: {choices: [1.0, 0.5, 0.25], source: ours}
  revin: {choices: [true, false], when: {local: false}, source: "published: Table 2"}
  normalisation: {choices: [standard, mean, last], when: {local: false, revin: true}, source: ours}
  weighting: {choices: [metric, equal, window], source: ours}
  learning_rate: {low: 1.0e-5, high: 1.0e-2, log: true, source: "published: Table 2"}
  lookback: {choices: [auto, 192, 336, 720], source: "published: section 2.2.3; auto is ours"}
