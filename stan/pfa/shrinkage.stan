// The scales of the orthogonal shrinkage prior.

/**
 * Positive scales, each below `spacing` times the one before.
 *
 * @param coordinates the log of the first scale, then the logit of each ratio over `spacing`
 * @param spacing in (0, 1]; 0 leaves the scales unordered, with their logs as coordinates
 */
vector pfa_scales(vector coordinates, real spacing) {
  int K = rows(coordinates);
  vector[K] log_scale = coordinates;
  if (spacing > 0 && K > 1) {
    log_scale = cumulative_sum(append_row(coordinates[1],
                                          log(spacing) + log_inv_logit(coordinates[2:K])));
  }
  return exp(log_scale);
}

/**
 * The log Jacobian of pfa_scales, whose arguments these are.
 */
real pfa_scales_log_det(vector coordinates, real spacing) {
  int K = rows(coordinates);
  real result = sum(log(pfa_scales(coordinates, spacing)));
  if (spacing > 0 && K > 1) {
    result += sum(log1m_inv_logit(coordinates[2:K]));
  }
  return result;
}

/**
 * pfa_scales, with its log Jacobian added to the target.
 */
vector pfa_scales_lp(vector coordinates, real spacing) {
  target += pfa_scales_log_det(coordinates, spacing);
  return pfa_scales(coordinates, spacing);
}

/**
 * Each scale's prior sd: its precision is the running product of the multipliers.
 *
 * @param multipliers one a factor
 */
vector pfa_shrinkage_sd(vector multipliers) {
  return exp(-0.5 * cumulative_sum(log(multipliers)));
}
