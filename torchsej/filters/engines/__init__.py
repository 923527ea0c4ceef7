"""The engines that run a filter, one folder for each, and what they share."""
