"""The core model: the one form in which the analyses see a model, whatever the user wrote."""
