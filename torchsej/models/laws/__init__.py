"""Laws of errors, jumps and regimes that several models share."""
