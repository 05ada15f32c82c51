"""Means, variances and correlations under the stationary law, to a tolerance."""
