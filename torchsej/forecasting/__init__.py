"""The law of the next return, predictions by date, and paths to any horizon."""
