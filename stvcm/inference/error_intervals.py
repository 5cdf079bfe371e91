def error_intervals(problem, solution, level):
    return {}
