"""What a model is: equations, parameters, and what is learnt from its traced program.

`language` holds expressions and model files.
"""
