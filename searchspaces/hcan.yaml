# Laid over the backbone's space. One level is the backbone alone, which is searched under its own name.
format: 1
model: hcan
settings:
  hcan.levels: {choices: [2, 3, 4, 5], source: "published: Table 10"}
  hcan.branching: {choices: [2, 4, 8, 16], when: {hcan.levels: 3}, source: "published: Table 9"}
  hcan.beta: {choices: [1.0, 0.1, 0.01], when: {hcan.levels: [3, 4, 5]}, source: "published: Experimental Settings"}
  hcan.gamma: {choices: [1.0, 0.1, 0.01], source: "published: Experimental Settings"}
  hcan.hidden_size: {choices: [64, 128, 512], source: ours}
  learning_rate: {low: 1.0e-5, high: 5.0e-3, log: true, source: "published: the ends of the grid in Experimental Settings"}
