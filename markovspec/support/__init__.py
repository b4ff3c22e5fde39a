"""Services that every layer may use: limits, precision, progress, files and display."""
