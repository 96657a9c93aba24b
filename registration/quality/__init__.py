"""Whether to trust a result: residuals, stable ground, covariance and the verdict."""
