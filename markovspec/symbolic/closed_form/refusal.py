"""Lets an error that was pickled by release 0.2.0 open.

A pickle names the module of each class in it. That release kept the error "this model has no
closed form" here. To its users it was a `ModelError`, and as one it opens.
"""

from markovspec.errors import ModelError

NoClosedForm = ModelError
