"""What follows from the draws: tables, latent values and groups for ArviZ."""
