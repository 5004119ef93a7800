# Visit schedules. The paper's text describes visits11 and visits6; the figures in its Tables 1 to 3 match visits21.
simulation:
  scenarios:
    visits21: {visits: {every: 0.5, until: 10, jitter: 0.2}}
    visits11: {visits: {every: 1, until: 10, jitter: 0.2}}
    visits6: {visits: {every: 2, until: 10, jitter: 0.2}}
