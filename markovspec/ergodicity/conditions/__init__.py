"""The stability condition, its assumptions and its explanation."""
