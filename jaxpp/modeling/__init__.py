"""What a model is: equations, parameters, expressions and model files."""
