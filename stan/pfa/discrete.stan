// Cut points and liabilities of binary and ordinal traits.

/**
 * The cut points of all ordinal traits, increasing within each.
 *
 * @param coordinates a trait's first cut point, then the logs of the steps to its others
 * @param is_first 1 at each trait's first cut point, else 0
 */
vector pfa_cutpoints(vector coordinates, array[] int is_first) {
  vector[rows(coordinates)] result;
  for (i in 1:rows(coordinates)) {
    if (is_first[i]) {
      result[i] = coordinates[i];
    } else {
      result[i] = result[i - 1] + exp(coordinates[i]);
    }
  }
  return result;
}

/**
 * Liabilities that lie within their levels' bounds.
 *
 * @param coordinates one a cell; cells bounded on one side come first
 * @param bounds the thresholds that `bound` and `upper_bound` point into
 * @param bound each cell's only threshold, or its lower one
 * @param side for the cells bounded on one side: 1 above the threshold, -1 below it
 * @param upper_bound for the other cells: the upper threshold
 */
vector pfa_liabilities(vector coordinates, vector bounds, array[] int bound, vector side,
                       array[] int upper_bound) {
  int n_open = rows(side);
  int n = rows(coordinates);
  vector[n] result = bounds[bound];
  if (n_open > 0) {
    // log1p_exp, not exp: its curvature stays bounded far from the threshold.
    result[1:n_open] += side .* log1p_exp(coordinates[1:n_open]);
  }
  if (n > n_open) {
    vector[n - n_open] inside = coordinates[(n_open + 1):n];
    vector[n - n_open] gap = bounds[upper_bound] - bounds[bound[(n_open + 1):n]];
    result[(n_open + 1):n] += gap .* inv_logit(inside);
  }
  return result;
}

/**
 * The log Jacobian of pfa_cutpoints, whose arguments these are.
 */
real pfa_cutpoints_log_det(vector coordinates, array[] int is_first) {
  return dot_product(1 - to_vector(is_first), coordinates);
}

/**
 * The log Jacobian of pfa_liabilities, whose arguments these are, where each side is 1 or -1.
 */
real pfa_liabilities_log_det(vector coordinates, vector bounds, array[] int bound,
                             array[] int upper_bound) {
  int n = rows(coordinates);
  int n_open = n - size(upper_bound);
  real result = sum(log_inv_logit(coordinates));
  if (n > n_open) {
    vector[n - n_open] gap = bounds[upper_bound] - bounds[bound[(n_open + 1):n]];
    result += sum(log(gap) + log1m_inv_logit(coordinates[(n_open + 1):n]));
  }
  return result;
}

/**
 * pfa_cutpoints, with its log Jacobian added to the target.
 */
vector pfa_cutpoints_lp(vector coordinates, array[] int is_first) {
  target += pfa_cutpoints_log_det(coordinates, is_first);
  return pfa_cutpoints(coordinates, is_first);
}

/**
 * pfa_liabilities, with its log Jacobian added to the target.
 */
vector pfa_liabilities_lp(vector coordinates, vector bounds, array[] int bound, vector side,
                          array[] int upper_bound) {
  target += pfa_liabilities_log_det(coordinates, bounds, bound, upper_bound);
  return pfa_liabilities(coordinates, bounds, bound, side, upper_bound);
}
