// Phylogenetic factor analysis with normal loadings whose scales are learned.
// The mixed model: traits = intercept + factors * loadings + own evolution + noise.
functions {
  // The post-order traversal. A node's message exp(c + h'f - f'Qf / 2) is the density of the data
  // below it given its factors f. It is one row of numbers: K x (K + n_sides) cells of the table
  // [Q, sides], read column by column and leaving out those below the diagonal. The last side is h.

  /**
   * The row in [Q, sides] of each number in a message.
   *
   * @param K number of factors
   * @param n_sides number of columns after Q
   */
  array[] int pfa_slot_rows(int K, int n_sides) {
    array[(K * (K + 1)) %/% 2 + K * n_sides] int result;
    int slot = 0;
    for (j in 1:(K + n_sides)) {
      for (i in 1:min(j, K)) {
        slot += 1;
        result[slot] = i;
      }
    }
    return result;
  }

  /**
   * The column in [Q, sides] of each number in a message.
   *
   * @param K number of factors
   * @param n_sides number of columns after Q
   */
  array[] int pfa_slot_columns(int K, int n_sides) {
    array[(K * (K + 1)) %/% 2 + K * n_sides] int result;
    int slot = 0;
    for (j in 1:(K + n_sides)) {
      for (i in 1:min(j, K)) {
        slot += 1;
        result[slot] = j;
      }
    }
    return result;
  }

  /**
   * Where each cell of [Q, sides] is in a message.
   *
   * @param K number of factors
   * @param n_sides number of columns after Q
   * @return K * (K + n_sides) positions, row by row
   */
  array[] int pfa_slots(int K, int n_sides) {
    array[K * (K + n_sides)] int result;
    int slot = 0;
    for (j in 1:(K + n_sides)) {
      for (i in 1:min(j, K)) {
        slot += 1;
        result[(i - 1) * (K + n_sides) + j] = slot;
        if (j <= K) {
          result[(j - 1) * (K + n_sides) + i] = slot;
        }
      }
    }
    return result;
  }

  /**
   * Carry the tips' messages to the top of one tree, all nodes of a level at once.
   *
   * @param tips one message a tip
   * @param branches a row a node: the K variances that its branch adds, then K pulls if any
   * @param K number of factors
   * @param left_child each node's first child; tips come first and their entries are unused
   * @param right_child each node's second child
   * @param level_start the first node of each level, then one past the last node
   * @return n_sides x n_sides matrix S. With the factors 0 above the root, the log density gains
   *   S[n_sides, n_sides] / 2; the other cells are what the same steps take from the other sides
   */
  matrix pfa_traverse(matrix tips, matrix branches, int K, array[] int left_child,
                      array[] int right_child, array[] int level_start) {
    int width = cols(tips);
    int n_sides = (width - (K * (K + 1)) %/% 2) %/% K;
    array[width] int slot_row = pfa_slot_rows(K, n_sides);
    array[width] int slot_column = pfa_slot_columns(K, n_sides);
    array[K * (K + n_sides)] int slot = pfa_slots(K, n_sides);
    matrix[width, rows(branches)] messages;
    matrix[n_sides, n_sides] gained = rep_matrix(0, n_sides, n_sides);
    real log_spread = 0;
    for (level in 1:(size(level_start) - 1)) {
      int first = level_start[level];
      int last = level_start[level + 1] - 1;
      int n = last - first + 1;
      if (n > 0) {
        matrix[n, width] block;
        if (level == 1) {
          block = tips;
        } else {
          block = (messages[:, left_child[first:last]] + messages[:, right_child[first:last]])';
        }
        // One factor at a time, so Q is never inverted: it is singular at sparse tips.
        for (k in 1:K) {
          vector[n] added = branches[first:last, k];
          matrix[n, K + n_sides] pivot
            = block[:, slot[((k - 1) * (K + n_sides) + 1):(k * (K + n_sides))]];
          vector[n] spread = 1 + added .* pivot[:, k];
          matrix[n, K + n_sides] gain = rep_matrix(added ./ spread, K + n_sides) .* pivot;
          gained += gain[:, (K + 1):(K + n_sides)]' * pivot[:, (K + 1):(K + n_sides)];
          log_spread += sum(log(spread));
          block = block - gain[:, slot_row] .* pivot[:, slot_column];
        }
        if (cols(branches) > K) {
          matrix[n, K + n_sides] shrink = append_col(branches[first:last, (K + 1):(2 * K)],
                                                     rep_matrix(1, n, n_sides));
          block = block .* shrink[:, slot_row] .* shrink[:, slot_column];
        }
        messages[:, first:last] = block';
      }
    }
    gained[n_sides, n_sides] -= log_spread;
    return gained;
  }
  // The likelihood of y = factors * loadings + noise, with the factors integrated out.

  /**
   * Each tip's message: the upper triangle of Q, then h.
   *
   * @param y N x P values, 0 where missing
   * @param observed N x P: 1 where y has a value, else 0
   * @param loadings K x P
   * @param precision each trait's residual precision
   * @param n_pulls K puts a copy of Q, column by column, before h; 0 leaves it out
   */
  matrix pfa_tip_messages(matrix y, matrix observed, matrix loadings, vector precision, int n_pulls) {
    int K = rows(loadings);
    int width = (K * (K + 1)) %/% 2 + K * n_pulls;
    array[width] int slot_row = pfa_slot_rows(K, n_pulls);
    array[width] int slot_column = pfa_slot_columns(K, n_pulls);
    matrix[cols(y), K] weighted = rep_matrix(precision, K) .* loadings';
    matrix[cols(y), 2 * K] twice = append_row(loadings, loadings)';
    return append_col(observed * (weighted[:, slot_row] .* twice[:, slot_column]), y * weighted);
  }

  /**
   * The log density of the observed cells if all factors were 0: the sum of the tips' c.
   *
   * @param y N x P values, 0 where missing
   * @param n_observed each trait's number of observed cells
   * @param precision each trait's residual precision
   */
  real pfa_noise_log_density(matrix y, row_vector n_observed, vector precision) {
    return 0.5 * (n_observed * (log(precision) - log(2 * pi()))
                  - (rep_row_vector(1, rows(y)) * (y .* y)) * precision);
  }

  /**
   * What integrating the factors' optimum out adds to the log density.
   *
   * @param quadratic K x (K + 1): [H, g], where the optimum m adds g'm - m'Hm / 2
   * @param root_precision the precision of the optimum's normal prior
   */
  real pfa_optimum_log_density(matrix quadratic, real root_precision) {
    int K = rows(quadratic);
    matrix[K, K] root = cholesky_decompose(0.5 * (quadratic[:, 1:K] + quadratic[:, 1:K]')
                                           + diag_matrix(rep_vector(root_precision, K)));
    return 0.5 * (dot_self(mdivide_left_tri_low(root, quadratic[:, K + 1]))
                  + K * log(root_precision)) - sum(log(diagonal(root)));
  }

  /**
   * The log-likelihood on each tree, for any pattern of missing cells and any process.
   *
   * @param y N x P values, 0 where missing
   * @param observed N x P: 1 where y has a value, else 0
   * @param loadings K x P
   * @param precision each trait's residual precision
   * @param branches a process's result, a row a node: K variances, then K pulls if it has any
   * @param root_precision the precision of the factors' normal prior at the root
   * @param left_child each node's first child, numbered within its tree
   * @param right_child each node's second child
   * @param level_start a row a tree: the first node of each level, then one past the last node
   */
  vector pfa_log_likelihood(matrix y, matrix observed, matrix loadings, vector precision,
                            matrix branches, real root_precision, array[] int left_child,
                            array[] int right_child, array[,] int level_start) {
    int K = rows(loadings);
    int n = 2 * rows(y) - 1;
    int n_pulls = cols(branches) - K;
    int n_triangle = (K * (K + 1)) %/% 2;
    if (rows(branches) != n * size(level_start) || (n_pulls != 0 && n_pulls != K)) {
      reject("branches needs a row for each node, and K or 2 * K columns");
    }
    // Pulled factors start at their optimum. The traversal follows their distance from it, and
    // carries the terms in the optimum as K more sides, which start as a copy of Q.
    matrix[rows(y), n_triangle + K * (n_pulls + 1)] tips
      = pfa_tip_messages(y, observed, loadings, precision, n_pulls);
    matrix[n, K + n_pulls] above_root
      = append_row(rep_matrix(0, n - 1, K + n_pulls),
                   rep_matrix(n_pulls == 0 ? 1 / root_precision : 0.0, 1, K + n_pulls));
    vector[size(level_start)] result;
    for (m in 1:size(level_start)) {
      int first = (m - 1) * n + 1;
      int last = m * n;
      matrix[n, K + n_pulls] in_tree = branches[first:last] + above_root;
      matrix[n_pulls + 1, n_pulls + 1] gained = pfa_traverse(tips, in_tree, K, left_child[first:last],
                                                             right_child[first:last], level_start[m]);
      result[m] = 0.5 * gained[n_pulls + 1, n_pulls + 1];
      if (n_pulls > 0) {
        row_vector[cols(tips)] total = rep_row_vector(1, rows(y)) * tips;
        result[m] += pfa_optimum_log_density(
          to_matrix(total[(n_triangle + 1):cols(tips)], K, K + 1) - gained[1:K], root_precision);
      }
    }
    return result + pfa_noise_log_density(y, rep_row_vector(1, rows(y)) * observed, precision);
  }

  /**
   * The log-likelihood of complete data, where the covariance between tips is known.
   *
   * With that covariance U diag(s) U', the rows of U'y are independent: each is the only tip of a
   * tree with one branch, so the traversal has a single level.
   *
   * @param rotated_y N x P: U'y
   * @param tree_eigenvalues s, with the root's variance counted in
   * @param loadings K x P
   * @param precision each trait's residual precision
   */
  real pfa_complete_log_likelihood(matrix rotated_y, vector tree_eigenvalues, matrix loadings,
                                   vector precision) {
    int N = rows(rotated_y);
    int P = cols(rotated_y);
    int K = rows(loadings);
    array[(K * (K + 1)) %/% 2] int slot_row = pfa_slot_rows(K, 0);
    array[(K * (K + 1)) %/% 2] int slot_column = pfa_slot_columns(K, 0);
    matrix[P, K] by_trait = loadings';
    matrix[P, K] weighted = rep_matrix(precision, K) .* by_trait;
    row_vector[size(slot_row)] shared
      = rep_row_vector(1, P) * (weighted[:, slot_row] .* by_trait[:, slot_column]);
    return 0.5 * sum(pfa_traverse(append_col(rep_matrix(shared, N), rotated_y * weighted),
                                  rep_matrix(tree_eigenvalues, K), K, {0}, {0}, {1, N + 1}))
           + pfa_noise_log_density(rotated_y, rep_row_vector(N, P), precision);
  }
  // A process says what the branch above each node does to each factor. It returns a row a node:
  // the K variances added, then, if factors are pulled to an optimum, the K pulls. Times are in
  // tree heights, and each process here adds variance 1 over the height of the tree.

  /**
   * Brownian motion.
   *
   * @param branch_length the branch above each node
   * @param K number of factors
   */
  matrix pfa_brownian(vector branch_length, int K) {
    return rep_matrix(branch_length, K);
  }

  /**
   * Ornstein-Uhlenbeck, with one half-life for all factors.
   *
   * @param branch_length the branch above each node
   * @param half_life the time in which a factor's expected distance from its optimum halves
   * @param K number of factors
   */
  matrix pfa_ornstein_uhlenbeck(vector branch_length, real half_life, int K) {
    real alpha = log(2) / half_life;
    // expm1 keeps the ratio exact as alpha goes to 0, where it tends to the length.
    return append_col(rep_matrix(expm1(-2 * alpha * branch_length) / expm1(-2 * alpha), K),
                      rep_matrix(exp(-alpha * branch_length), K));
  }

  /**
   * Ornstein-Uhlenbeck, with a half-life for each factor.
   *
   * @param branch_length the branch above each node
   * @param half_life one a factor
   */
  matrix pfa_ornstein_uhlenbeck_each(vector branch_length, vector half_life) {
    row_vector[rows(half_life)] alpha = log(2) ./ half_life';
    matrix[rows(branch_length), rows(half_life)] log_pull = -branch_length * alpha;
    return append_col(expm1(2 * log_pull) ./ rep_matrix(expm1(-2 * alpha), rows(branch_length)),
                      exp(log_pull));
  }

  /**
   * Ornstein-Uhlenbeck where all tips have depth 1: Brownian motion on rescaled branches.
   *
   * It gives the likelihood of pfa_ornstein_uhlenbeck in less than half the time. On other trees
   * it is wrong.
   *
   * @param branch_length the branch above each node
   * @param branch_start the time from the root at which that branch starts
   * @param half_life as in pfa_ornstein_uhlenbeck
   * @param K number of factors
   */
  matrix pfa_ornstein_uhlenbeck_ultrametric(vector branch_length, vector branch_start,
                                            real half_life, int K) {
    real rate = -2 * log(2) / half_life;
    return rep_matrix(exp(rate * fmax(1 - branch_start - branch_length, 0))
                      .* expm1(rate * branch_length) / expm1(rate), K);
  }

  /**
   * Early burst: the rate at time u from the root is proportional to exp(-decay * u).
   *
   * @param branch_length the branch above each node
   * @param branch_start the time from the root at which that branch starts
   * @param decay above 0
   * @param K number of factors
   */
  matrix pfa_early_burst(vector branch_length, vector branch_start, real decay, int K) {
    return rep_matrix(exp(-decay * branch_start) .* expm1(-decay * branch_length) / expm1(-decay), K);
  }

  /**
   * Pagel's lambda: covariances between tips are multiplied by it, and their variances kept.
   *
   * @param branch_length the branch above each node
   * @param branch_start the time from the root at which that branch starts
   * @param is_tip 1 at a tip, else 0
   * @param pagel_lambda between 0 and 1
   * @param K number of factors
   */
  matrix pfa_pagel(vector branch_length, vector branch_start, vector is_tip, real pagel_lambda,
                   int K) {
    return rep_matrix(pagel_lambda * branch_length
                      + (1 - pagel_lambda) * (is_tip .* (branch_start + branch_length)), K);
  }

  /**
   * Mark the branches all of whose tips are marked: a clade, with its stem.
   *
   * @param tip_flags 1 or 0 for each taxon; for other values a node gets the least below it
   * @param node_taxon the taxon at each node, 0 inside the tree
   * @param left_child each node's first child, numbered within its tree
   * @param right_child each node's second child
   * @return one value a node
   */
  vector pfa_clade(vector tip_flags, array[] int node_taxon, array[] int left_child,
                   array[] int right_child) {
    int n = 2 * rows(tip_flags) - 1;
    vector[size(node_taxon)] result;
    for (node in 1:size(node_taxon)) {
      int before = ((node - 1) %/% n) * n;
      if (node_taxon[node] > 0) {
        result[node] = tip_flags[node_taxon[node]];
      } else {
        result[node] = fmin(result[before + left_child[node]], result[before + right_child[node]]);
      }
    }
    return result;
  }
  // Coordinates for loadings that matter only up to rotation, so that NUTS need not circle them.

  /**
   * Rows given in a basis, as plain rows: x * Q', for an orthogonal Q' = I - left * right.
   *
   * @param x one row a factor
   * @param basis_left P x K; with basis_right, K Householder reflections multiplied out
   * @param basis_right K x P
   */
  matrix pfa_from_basis(matrix x, matrix basis_left, matrix basis_right) {
    return x - (x * basis_left) * basis_right;
  }

  /**
   * One matrix [R, B] for each set of K x P matrices that differ by a rotation.
   *
   * R is upper triangular with a positive diagonal.
   *
   * @param coordinates the log of R's diagonal, the cells above it, then B; all column by column
   * @param K number of rows
   * @param P number of columns
   * @param n_strong the first n_strong rows of B are sampled as multiples of R's, which suits
   *   factors that the data fix well
   */
  matrix pfa_rotation_free(vector coordinates, int K, int P, int n_strong) {
    int n_triangle = (K * (K + 1)) %/% 2;
    array[K * K] int source = rep_array(1, K * K);
    int at = K + 1;
    for (j in 1:K) {
      source[(j - 1) * K + j] = j + 1;
      for (i in 1:(j - 1)) {
        at += 1;
        source[(j - 1) * K + i] = at;
      }
    }
    // tail(), not a range: compiled Stan refuses an empty range that starts past the end.
    vector[n_triangle - K] above = tail(coordinates[1:n_triangle], n_triangle - K);
    vector[n_triangle + 1] cells = append_row(0, append_row(exp(coordinates[1:K]), above));
    matrix[K, K] triangle = to_matrix(cells[source], K, K);
    matrix[K, P - K] rest = to_matrix(tail(coordinates, K * (P - K)), K, P - K);
    if (n_strong > 0 && P > K) {
      vector[K] strong = append_row(rep_vector(1, n_strong), rep_vector(0, K - n_strong));
      rest = (triangle .* (strong * strong') + diag_matrix(1 - strong)) * rest;
    }
    return append_col(triangle, rest);
  }

  /**
   * The log Jacobian of pfa_rotation_free, with the volume of each set of rotations.
   *
   * With this in the target, any density of [R, B] that ignores rotations gives L'L the law that it
   * has on a free matrix L. The arguments are those of pfa_rotation_free.
   */
  real pfa_rotation_free_log_det(vector coordinates, int K, int P, int n_strong) {
    vector[K] power;
    for (j in 1:K) {
      power[j] = 1 + (K - j) + (j <= n_strong ? P - K : 0);
    }
    return dot_product(power, coordinates[1:K]);
  }

  /**
   * Loadings with a pattern of zeros, whose last rows may matter only up to rotation.
   *
   * @param coordinates the loadings that are sampled as they are, then those of pfa_rotation_free
   * @param K number of factors
   * @param P number of traits
   * @param free_cells where the loadings that are not zero are in to_vector(loadings): those
   *   sampled as they are, then the block that may rotate, column by column
   * @param n_strong as in pfa_rotation_free
   * @param basis_left as in pfa_from_basis; a column for each row of the block that may rotate
   * @param basis_right as in pfa_from_basis
   */
  matrix pfa_loadings(vector coordinates, int K, int P, array[] int free_cells, int n_strong,
                      matrix basis_left, matrix basis_right) {
    int n_rows = cols(basis_left);
    int n_columns = rows(basis_left);
    int n_plain = size(free_cells) - n_rows * n_columns;
    vector[K * P] cells = rep_vector(0, K * P);
    if (n_rows == 0) {
      cells[free_cells] = coordinates;
    } else {
      vector[rows(coordinates) - n_plain] rotating = coordinates[(n_plain + 1):rows(coordinates)];
      matrix[n_rows, n_columns] block = pfa_rotation_free(rotating, n_rows, n_columns, n_strong);
      cells[free_cells] = append_row(coordinates[1:n_plain],
                                     to_vector(pfa_from_basis(block, basis_left, basis_right)));
    }
    return to_matrix(cells, K, P);
  }

  /**
   * The log Jacobian of pfa_loadings, whose arguments these are.
   */
  real pfa_loadings_log_det(vector coordinates, array[] int free_cells, int n_strong,
                            matrix basis_left) {
    int n_rows = cols(basis_left);
    int n_plain = size(free_cells) - n_rows * rows(basis_left);
    real result = 0;
    if (n_rows > 0) {
      vector[n_rows] diagonal_logs = coordinates[(n_plain + 1):(n_plain + n_rows)];
      result = pfa_rotation_free_log_det(diagonal_logs, n_rows, rows(basis_left), n_strong);
    }
    return result;
  }

  /**
   * pfa_rotation_free, with its log Jacobian added to the target.
   */
  matrix pfa_rotation_free_lp(vector coordinates, int K, int P, int n_strong) {
    target += pfa_rotation_free_log_det(coordinates, K, P, n_strong);
    return pfa_rotation_free(coordinates, K, P, n_strong);
  }

  /**
   * pfa_loadings, with its log Jacobian added to the target.
   */
  matrix pfa_loadings_lp(vector coordinates, int K, int P, array[] int free_cells, int n_strong,
                         matrix basis_left, matrix basis_right) {
    target += pfa_loadings_log_det(coordinates, free_cells, n_strong, basis_left);
    return pfa_loadings(coordinates, K, P, free_cells, n_strong, basis_left, basis_right);
  }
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
  // The mixed model: its likelihood, with all evolution integrated out, and its learned prior.

  /**
   * A square root of the traits' evolutionary covariance, loadings' * loadings + diag(own_sd^2).
   *
   * The factors and the own evolution share one process, so together they are P factors whose
   * loadings are this root.
   *
   * @param loadings K x P
   * @param own_sd the sd of each trait's own evolution
   */
  matrix pfa_evolution_root(matrix loadings, vector own_sd) {
    matrix[rows(own_sd), rows(own_sd)] covariance = diag_matrix(square(own_sd));
    if (rows(loadings) > 0) {
      covariance += crossprod(loadings);
    }
    return cholesky_decompose(covariance)';
  }

  /**
   * Each tip's message to those P factors: the upper triangle of Q, then h, then c.
   *
   * @param y N x P values less their means
   * @param observed N x P: 1 where y has a value, else 0
   * @param error_variance N x P: that of each value's known error
   * @param root from pfa_evolution_root
   * @param precision each trait's residual precision
   */
  matrix pfa_cell_messages(matrix y, matrix observed, matrix error_variance, matrix root,
                           vector precision) {
    int N = rows(y);
    int P = cols(y);
    vector[P] ones = rep_vector(1, P);
    matrix[N, P] variance = rep_matrix(inv(precision)', N) + error_variance;
    matrix[N, P] weight = observed ./ variance;
    matrix[N, P] weighted = weight .* y;
    matrix[N, (P * (P + 1)) %/% 2 + P] tips = pfa_tip_messages(weighted, weight, root, ones, 0);
    vector[N] twice = (observed .* log(2 * pi() * variance) + weighted .* y) * ones;
    return append_col(tips, -0.5 * twice);
  }

  /**
   * The log-likelihood on each tree, from the tips' messages. The cost is N P^3.
   *
   * @param messages from pfa_cell_messages
   * @param N number of taxa
   * @param P number of traits
   * @param branches a process's result for one factor: a row a node, its variance and any pull
   * @param left_child each node's first child, numbered within its tree
   * @param right_child each node's second child
   * @param level_start a row a tree: the first node of each level, then one past the last node
   */
  vector pfa_mixed_traverse(matrix messages, int N, int P, matrix branches, array[] int left_child,
                            array[] int right_child, array[,] int level_start) {
    int n = 2 * N - 1;
    if (rows(branches) != n * size(level_start) || cols(branches) < 1 || cols(branches) > 2) {
      reject("branches needs a row for each node and, under the mixed model, 1 or 2 columns");
    }
    int width = (P * (P + 1)) %/% 2 + P;
    matrix[N, width] tips = messages[:, 1:width];
    array[P * cols(branches)] int column;
    for (j in 1:(P * cols(branches))) {
      column[j] = j <= P ? 1 : 2;
    }
    vector[size(level_start)] result;
    for (m in 1:size(level_start)) {
      int first = (m - 1) * n + 1;
      int last = m * n;
      matrix[n, cols(branches)] in_tree = branches[first:last];
      matrix[n, size(column)] repeated = in_tree[:, column];
      result[m] = 0.5 * sum(pfa_traverse(tips, repeated, P, left_child[first:last],
                                         right_child[first:last], level_start[m]));
    }
    return result + sum(messages[:, width + 1]);
  }

  /**
   * The covariates' coefficients (C x P), from the free ones in units of their traits' sds.
   *
   * @param coordinates the free ones
   * @param cells where they are in to_vector of the result; the others are 0
   * @param C number of covariates
   * @param trait_unit each trait's sd
   */
  matrix pfa_coefficients(vector coordinates, array[] int cells, int C, vector trait_unit) {
    vector[C * rows(trait_unit)] flat = rep_vector(0, C * rows(trait_unit));
    flat[cells] = coordinates;
    return to_matrix(flat, C, rows(trait_unit)) .* rep_matrix(trait_unit', C);
  }

  /**
   * The log-likelihood of complete data, where the covariance between tips is known.
   *
   * With that covariance U diag(s) U', the rows of U'y are independent, and within a row the own
   * evolution is only more noise. That leaves K factors to integrate out, at a cost of N P K^2.
   *
   * @param rotated_y N x P: U' times the values less their intercepts
   * @param tree_eigenvalues s
   * @param loadings K x P
   * @param own_sd the sd of each trait's own evolution
   * @param precision each trait's residual precision
   */
  real pfa_mixed_complete_log_likelihood(matrix rotated_y, vector tree_eigenvalues, matrix loadings,
                                         vector own_sd, vector precision) {
    int N = rows(rotated_y);
    int P = cols(rotated_y);
    int K = rows(loadings);
    matrix[N, P] weight = inv(tree_eigenvalues * square(own_sd)' + rep_matrix(inv(precision)', N));
    matrix[N, P] weighted = weight .* rotated_y;
    real twice = sum(log(weight)) - sum(weighted .* rotated_y) - N * P * log(2 * pi());
    if (K > 0) {
      matrix[N, (K * (K + 1)) %/% 2 + K] tips
        = pfa_tip_messages(weighted, weight, loadings, rep_vector(1, P), 0);
      twice += sum(pfa_traverse(tips, rep_matrix(tree_eigenvalues, K), K, {0}, {0}, {1, N + 1}));
    }
    return 0.5 * twice;
  }

  /**
   * Each trait's sd at a tip of depth 1, from all its sources.
   *
   * @param loadings K x P
   * @param own_sd the sd of each trait's own evolution
   * @param precision each trait's residual precision
   */
  vector pfa_total_sd(matrix loadings, vector own_sd, vector precision) {
    vector[rows(own_sd)] variance = square(own_sd) + inv(precision);
    if (rows(loadings) > 0) {
      variance += square(loadings)' * rep_vector(1, rows(loadings));
    }
    return sqrt(variance);
  }

  /**
   * Loadings in the traits' units, for the learned prior.
   *
   * A row whose sd is below `resolution` is sampled as a multiple of that sd. Otherwise a factor
   * that the data do not need would make a funnel, in which NUTS diverges.
   *
   * @param x K x P, from pfa_loadings
   * @param row_sd the sds of the first rows
   * @param trait_unit each trait's sd
   * @param resolution about the standard error of a loading, as a share of its trait's sd
   */
  matrix pfa_scaled_loadings(matrix x, vector row_sd, vector trait_unit, real resolution) {
    vector[rows(x)] scale = rep_vector(1, rows(x));
    for (k in 1:rows(row_sd)) {
      scale[k] = row_sd[k] / hypot(row_sd[k], resolution);
    }
    return x .* (scale * trait_unit');
  }

  /**
   * The log Jacobian of pfa_scaled_loadings, up to a constant.
   *
   * @param row_sd the sds of the first rows
   * @param is_free K x P: 0 where a loading is held at zero, else 1
   * @param resolution as in pfa_scaled_loadings
   */
  real pfa_scaled_loadings_log_det(vector row_sd, matrix is_free, real resolution) {
    real result = 0;
    for (k in 1:rows(row_sd)) {
      result += sum(is_free[k]) * log(row_sd[k] / hypot(row_sd[k], resolution));
    }
    return result;
  }

  /**
   * The learned prior of the loadings, up to a constant.
   *
   * In units of the traits' sds, each of the first rows is normal with an sd of its own. The other
   * n rows have Normal(0, Psi) columns, and Psi ~ InverseWishart(n + 1, wishart_scale * I) is
   * integrated out.
   *
   * @param loadings K x P
   * @param row_sd the sds of the first rows
   * @param wishart_scale above 0
   * @param is_free K x P: 0 where a loading is held at zero, else 1; the same in the last n rows
   * @param trait_unit each trait's sd
   */
  real pfa_learned_lpdf(matrix loadings, vector row_sd, real wishart_scale, matrix is_free,
                        vector trait_unit) {
    int K = rows(loadings);
    int n = K - rows(row_sd);
    matrix[K, cols(loadings)] x = loadings ./ rep_matrix(trait_unit', K);
    real result = 0;
    for (k in 1:rows(row_sd)) {
      result -= sum(is_free[k]) * log(row_sd[k]) + 0.5 * dot_self(x[k]) / square(row_sd[k]);
    }
    if (n > 0) {
      matrix[n, n] squares = tcrossprod(x[(K - n + 1):K]) + diag_matrix(rep_vector(wishart_scale, n));
      result -= (n + 1 + sum(is_free[K])) * sum(log(diagonal(cholesky_decompose(squares))));
    }
    return result;
  }
}
data {
  // What data.stan is to the paper's model. Here K may be 0, and the root has no prior.

  // Traits, standardised.
  int<lower=1> N;                          // taxa
  int<lower=1> P;                          // traits
  int<lower=0, upper=P> K;                 // factors
  matrix[N, P] y;                          // 0 where missing or discrete
  matrix[N, P] observed;                   // 1 or 0
  matrix<lower=0>[N, P] error_variance;    // of each cell's known error, or 0
  vector<lower=0>[P] trait_unit;           // each trait's sd in y; 1 for a liability

  // Trees, one after another. Each is binary, of height 1, and numbered by level: the N tips in the
  // order of the rows of y, then children before parents. Polytomies have branches of length 0.
  int<lower=1> n_trees;
  int<lower=1> n_nodes;                    // n_trees * (2 * N - 1)
  int<lower=1> n_levels;
  array[n_trees, n_levels + 1] int level_start;
  array[n_nodes] int left_child;           // within the tree; 0 at a tip
  array[n_nodes] int right_child;
  vector[n_nodes] branch_length;           // above the node; 0 at the root
  vector[n_nodes] branch_start;            // from the root to the top of that branch
  vector[n_nodes] is_tip;                  // 1 or 0
  array[n_nodes] int node_taxon;           // the row of y; 0 inside the tree
  array[n_nodes] int tree_node;            // the node of pystanpfa's Tree, counted from 1

  // Priors, in the units of y.
  int<lower=0, upper=P> n_intercepts;
  array[n_intercepts] int intercept_traits;  // those without cut points
  vector[n_intercepts] intercept_mean;
  vector<lower=0>[n_intercepts] intercept_sd;
  vector<lower=0>[P] own_scale;
  real<lower=0> degrees;                   // of every half-Student-t prior
  vector[2] process_prior;                 // the settings of a built-in process's prior

  // Binary and ordinal traits.
  int<lower=0, upper=P> n_continuous;
  array[n_continuous] int continuous_traits;
  real<lower=0> liability_precision;
  real<lower=0> cutpoint_sd;
  int<lower=0> n_cutpoints;
  array[n_cutpoints] int cutpoint_is_first;
  int<lower=0> n_liabilities;
  int<lower=0, upper=n_liabilities> n_one_sided;
  array[n_liabilities] int liability_cell;   // in to_vector(y)
  array[n_liabilities] int liability_bound;  // in append_row(0, cutpoints)
  vector[n_one_sided] liability_side;
  array[n_one_sided] int one_sided_traits;
  array[n_liabilities - n_one_sided] int liability_upper_bound;

  // 1 writes the process's result with each draw, as saved_branches.
  int<lower=0, upper=1> save_branches;
  int<lower=0, upper=K> n_row_sds;         // the first rows, which a constraint keeps from rotating
  real<lower=0> row_scale;
  real<lower=0> wishart_scale;
  matrix[K, P] is_free;                    // 0 where the constraint holds a loading at zero, else 1
  int<lower=0> n_free;
  array[n_free] int free_cells;            // the same loadings, in to_vector(loadings)

  // Coordinates from the pilot. They change the speed, not the posterior.
  int<lower=0> n_coordinates;
  int<lower=0, upper=K> n_rotating;        // the last rows of the loadings, which may rotate
  int<lower=0, upper=P> n_rotating_traits;
  int<lower=0, upper=n_rotating> n_strong;
  matrix[n_rotating_traits, n_rotating] basis_left;
  matrix[n_rotating, n_rotating_traits] basis_right;
  real<lower=0> resolution;                // about the standard error of a loading
  vector<lower=0>[n_continuous] noise_scale;
  vector<lower=0>[n_continuous] noise_floor;
}
parameters {
  vector[n_coordinates] coordinates;
  vector<lower=0>[n_row_sds] row_sd;
  vector<lower=0>[n_continuous] noise_sd;
  vector<lower=0>[P] own_sd;
  vector[n_intercepts] intercept_coordinates;
  vector[n_cutpoints] cutpoint_coordinates;
  vector[n_liabilities] liability_coordinates;
  // The process's parameters go here.
}
transformed parameters {
  matrix[K, P] loadings
    = pfa_loadings(coordinates, K, P, free_cells, n_strong, basis_left, basis_right);
  loadings = pfa_scaled_loadings(loadings, row_sd, trait_unit, resolution);
  vector[n_continuous] continuous_precision = inv_square(noise_sd);
  vector[P] intercept = rep_vector(0, P);
  vector[P] precision = rep_vector(liability_precision, P);
  vector[n_cutpoints] cutpoints;
  vector[n_liabilities] liabilities;
  vector[n_trees] tree_log_likelihood;
  matrix[save_branches * n_nodes, 2] saved_branches;
  if (n_intercepts > 0) {
    intercept[intercept_traits]
      = intercept_mean + trait_unit[intercept_traits] .* intercept_coordinates;
  }
  if (n_continuous > 0) {
    precision[continuous_traits] = continuous_precision;
  }
  if (n_cutpoints > 0) {
    cutpoints = pfa_cutpoints(cutpoint_coordinates, cutpoint_is_first);
  }
  if (n_liabilities > 0) {
    // Levels say little about a liability's scale. With distances from single thresholds in units of
    // the trait's sd, NUTS can change that scale without moving every cell's coordinate.
    vector[n_one_sided] spread = pfa_total_sd(loadings, own_sd, precision)[one_sided_traits];
    vector[n_one_sided] signed_spread = liability_side .* spread;
    liabilities = pfa_liabilities(liability_coordinates, append_row(0, cutpoints), liability_bound,
                                  signed_spread, liability_upper_bound);
  }
  {
    matrix[n_nodes, 1] branches = pfa_brownian(branch_length, 1);
    matrix[N, P] filled_y = y;
    if (n_liabilities > 0) {
      vector[N * P] cells = to_vector(y);
      cells[liability_cell] = liabilities;
      filled_y = to_matrix(cells, N, P);
    }
    matrix[N, P] centered_y = filled_y - rep_matrix(intercept', N);
    if (save_branches) {
      saved_branches = append_col(branches, rep_matrix(1, n_nodes, 2 - cols(branches)));
    }
    matrix[P, P] root = pfa_evolution_root(loadings, own_sd);
    matrix[N, (P * (P + 1)) %/% 2 + P + 1] messages
      = pfa_cell_messages(centered_y, observed, error_variance, root, precision);
    tree_log_likelihood = pfa_mixed_traverse(messages, N, P, branches, left_child, right_child,
                                             level_start);
  }
}
model {
  loadings ~ pfa_learned(row_sd, wishart_scale, is_free, trait_unit);
  row_sd ~ student_t(degrees, 0, row_scale);
  noise_sd ~ student_t(degrees, 0, noise_scale);
  target += -sum(noise_floor .* continuous_precision);
  own_sd ~ student_t(degrees, 0, own_scale);
  intercept[intercept_traits] ~ normal(intercept_mean, intercept_sd);
  cutpoints ~ normal(0, cutpoint_sd);
  // The priors of the process's parameters go here.
  target += log_sum_exp(tree_log_likelihood) - log(n_trees);
  // The priors above are on the transformed parameters, which is why these Jacobians are needed.
  target += pfa_loadings_log_det(coordinates, free_cells, n_strong, basis_left);
  target += pfa_scaled_loadings_log_det(row_sd, is_free, resolution);
  if (n_cutpoints > 0) {
    target += pfa_cutpoints_log_det(cutpoint_coordinates, cutpoint_is_first);
  }
  if (n_liabilities > 0) {
    target += pfa_liabilities_log_det(liability_coordinates, append_row(0, cutpoints),
                                      liability_bound, liability_upper_bound);
  }
  if (n_one_sided > 0) {
    target += sum(log(pfa_total_sd(loadings, own_sd, precision)[one_sided_traits]));
  }
}
generated quantities {
  int tree = categorical_logit_rng(tree_log_likelihood);
}
