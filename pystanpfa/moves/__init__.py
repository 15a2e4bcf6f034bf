"""The moves of the Gibbs sampler, and the sweep that is a list of them."""
