"""The methods on a Gibbs posterior."""
