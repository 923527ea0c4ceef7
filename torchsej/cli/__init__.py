"""The `torchsej` command."""
