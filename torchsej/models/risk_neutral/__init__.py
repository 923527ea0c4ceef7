"""Each model under the pricing measure Q: a step of its paths and, if it is affine, its transform."""
