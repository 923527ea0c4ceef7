"""The one value that holds a series, and how a later series continues it."""
