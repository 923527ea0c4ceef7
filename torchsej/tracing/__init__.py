"""A model's step as a graph of scalar operations, from which a back end generates its code.

`graph` defines the graph. `recorder` builds one by running the model's torch code, with the rules of
`elementwise` and `arrays` for torch's operations and of `draws` for random numbers. What depends on weights
and covariates alone stays in torch, on a `tape`. `function` traces one function of a model, and `adjoint`
differentiates a graph. `functions` has the primitives as float32 polynomials, on the `values` that a back end
supplies.
"""
