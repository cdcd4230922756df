format: 1
model: treedrnet
settings:
  hidden_size: {choices: [32, 64, 128, 256, 512], source: "published: Table 11"}
  tree_depth: {choices: [1, 2, 3], source: "published: Table 12"}
  blocks: {choices: [1, 2], source: ours}
  depth: {choices: [1, 2, 3], source: ours}
  dropout: {choices: [0.0, 0.1, 0.3], source: ours}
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
  lookback: {choices: [auto, 96, 192, 336, 720, 1440, 3600], source: "published: Table 3; auto is ours"}
