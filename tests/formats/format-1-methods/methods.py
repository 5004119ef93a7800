def mean(data):
    if len(data) % 3 == 0:
        raise ValueError("no estimate")
    return [("long.Intercept", data.y.mean(), data.y.sem()), ("visits", len(data), 1)]
