# The four copulas from which the paper draws data.
simulation:
  copulas:
    gaussian: {family: gaussian}
    t4: {family: t, df: 4}
    clayton: {family: clayton}
    frank: {family: frank}
