"""New rows: their linear predictor, kriged errors, intervals and simulated responses."""
