"""The driver behind `infer`. All but the model runs in NumPy, so the model is all that compiles."""
