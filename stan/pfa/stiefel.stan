// Maps from a free K x P matrix to K orthonormal rows. Each has a log density for the free
// matrix that makes its result uniform, up to the signs of the rows, so that needs no other prior.
//
// The maps ignore the lengths of the free rows. A row near zero would turn fast and make NUTS
// diverge, so `stiffness` adds that many degrees of freedom to each length: 0 gives standard
// normal entries, and 30 keeps the lengths within about an eighth of their mean.

/**
 * Orthonormal rows that span the same space as the rows of x, by Gram-Schmidt.
 *
 * @param x K x P, of full row rank
 */
matrix pfa_orthonormal_rows(matrix x) {
  // Cholesky, not eigenvalues: their gradient is undefined where two are equal.
  return mdivide_left_tri_low(cholesky_decompose(tcrossprod(x)), x);
}

/**
 * Half the log determinant of x * x': the log volume that the rows of x span.
 *
 * @param x K x P, of full row rank
 */
real pfa_log_volume(matrix x) {
  return sum(log(diagonal(cholesky_decompose(tcrossprod(x)))));
}

/**
 * The polar factor of x: the orthonormal rows nearest to it.
 *
 * @param x K x P, of full row rank
 */
matrix pfa_polar(matrix x) {
  // Newton's iteration is smooth where singular values tie, unlike the SVD. It commutes with
  // rotations of the columns, so the result is uniform even where it has not converged.
  matrix[rows(x), rows(x)] root = cholesky_decompose(tcrossprod(x));
  matrix[rows(x), rows(x)] turn = root / exp(mean(log(diagonal(root))));
  for (iteration in 1:10) {
    turn = 0.5 * (turn + inverse(turn)');
  }
  return pfa_orthonormal_rows(turn) * mdivide_left_tri_low(root, x);
}

/**
 * The log density of x that makes pfa_polar(x) uniform.
 *
 * @param x K x P, free
 * @param stiffness 0 or more
 */
real pfa_polar_log_density(matrix x, real stiffness) {
  return stiffness * pfa_log_volume(x) - 0.5 * dot_self(to_vector(x));
}

/**
 * Orthonormal rows as a product of K Householder reflections.
 *
 * @param x K x P; reflection k takes axis k to the direction of x[k, k:P]
 */
matrix pfa_householder(matrix x) {
  int K = rows(x);
  int P = cols(x);
  matrix[K, P] axes = append_col(identity_matrix(K), rep_matrix(0, K, P - K));
  matrix[K, P] result = axes;
  for (back in 1:K) {
    int k = K + 1 - back;
    if (k < P) {
      row_vector[P] direction = append_col(rep_row_vector(0, k - 1), x[k, k:P]);
      // Reflect the opposite axis, so that the one singular direction is the farthest from x.
      row_vector[P] mirror = direction / sqrt(dot_self(direction)) + axes[k];
      result -= (result * mirror') * (mirror / mirror[k]);
    }
  }
  return -result;
}

/**
 * The log density of x that makes pfa_householder(x) uniform.
 *
 * @param x K x P, free; the cells below the diagonal do not reach the result
 * @param stiffness 0 or more
 */
real pfa_householder_log_density(matrix x, real stiffness) {
  real result = -0.5 * dot_self(to_vector(x));
  for (k in 1:rows(x)) {
    result += 0.5 * stiffness * log(dot_self(x[k, k:cols(x)]));
  }
  return result;
}

/**
 * The rows [I, B] that span the strong factors' space in pfa_split, whose arguments these are.
 */
matrix pfa_split_span(matrix x, int n_strong) {
  int P = cols(x);
  matrix[n_strong, P] span;
  // Compiled Stan refuses an empty range that starts past the end.
  if (n_strong < P) {
    span = append_col(identity_matrix(n_strong), x[1:n_strong, (n_strong + 1):P]);
  } else {
    span = identity_matrix(P);
  }
  return span;
}

/**
 * Orthonormal rows, with the space of the strong ones sampled apart from their rotation.
 *
 * The data fix that space far more tightly than the rotation within it. The first n_strong rows of
 * x are [W, B]: the rows of [I, B] span the space and W turns a basis of it. The remaining rows
 * are made orthogonal to those above, which lets them roam.
 *
 * @param x K x P, free
 * @param n_strong from 0 to K
 */
matrix pfa_split(matrix x, int n_strong) {
  int K = rows(x);
  matrix[K, cols(x)] result = x;
  if (n_strong > 0) {
    matrix[n_strong, n_strong] turn = x[1:n_strong, 1:n_strong];
    matrix[n_strong, cols(x)] span = pfa_split_span(x, n_strong);
    matrix[n_strong, cols(x)] strong = pfa_orthonormal_rows(turn) * pfa_orthonormal_rows(span);
    if (n_strong < K) {
      result = append_row(strong, x[(n_strong + 1):K]);
    } else {
      result = strong;
    }
  }
  if (n_strong < K) {
    result = pfa_orthonormal_rows(result);
  }
  return result;
}

/**
 * The log density of x that makes pfa_split(x, n_strong) uniform.
 *
 * @param x K x P, free
 * @param n_strong from 0 to K
 * @param stiffness 0 or more
 */
real pfa_split_log_density(matrix x, int n_strong, real stiffness) {
  int K = rows(x);
  matrix[K, cols(x)] spanning = x;
  real result = 0;
  if (n_strong > 0) {
    matrix[n_strong, n_strong] turn = x[1:n_strong, 1:n_strong];
    matrix[n_strong, cols(x)] span = pfa_split_span(x, n_strong);
    real span_volume = pfa_log_volume(span);
    result += pfa_polar_log_density(turn, stiffness) - cols(x) * span_volume;
    if (n_strong < K) {
      spanning = append_row(span, x[(n_strong + 1):K]);
      result -= stiffness * span_volume;
    }
  }
  if (n_strong < K) {
    result += stiffness * pfa_log_volume(spanning) - 0.5 * dot_self(to_vector(x[(n_strong + 1):K]));
  }
  return result;
}

/**
 * pfa_polar, with its log density added to the target.
 */
matrix pfa_stiefel_polar_lp(matrix x, real stiffness) {
  target += pfa_polar_log_density(x, stiffness);
  return pfa_polar(x);
}

/**
 * pfa_householder, with its log density added to the target.
 */
matrix pfa_stiefel_householder_lp(matrix x, real stiffness) {
  target += pfa_householder_log_density(x, stiffness);
  return pfa_householder(x);
}

/**
 * pfa_split, with its log density added to the target.
 */
matrix pfa_stiefel_split_lp(matrix x, int n_strong, real stiffness) {
  target += pfa_split_log_density(x, n_strong, stiffness);
  return pfa_split(x, n_strong);
}
