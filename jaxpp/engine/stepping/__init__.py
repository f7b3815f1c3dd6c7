"""Moving one member through time.

`interface` says what a stepper, an observer and a monitor are. `assembly` puts together the stepper
that a model needs, and `driver` takes any stepper to the times that a kernel asks for.
"""
