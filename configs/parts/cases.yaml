# The paper's three curves of Kendall's tau: positive, changing sign over time, and negative.
simulation:
  cases:
    case1: {tau: 0.5}
    case2: {eta: [0.1, -1, 2, -4, 4, -0.1], range: [0, 10.2]}
    case3: {tau: -0.5}
