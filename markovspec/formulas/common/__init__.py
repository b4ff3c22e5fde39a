"""What both methods of deriving formulas use."""
