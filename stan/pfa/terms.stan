// The likelihood of the mixed model with further terms. Its S states are P factors that stand for
// all evolution, and then the scores of any noise that traits share.

/**
 * Each tip's message to the states: the upper triangle of Q, then h, then c.
 *
 * @param y N x P values less their means
 * @param observed N x P: 1 where y has a value, else 0
 * @param variance N x P: that of each cell's independent noise and known error
 * @param states S x P: the states' loadings
 */
matrix pfa_state_messages(matrix y, matrix observed, matrix variance, matrix states) {
  int S = rows(states);
  vector[cols(y)] ones = rep_vector(1, cols(y));
  matrix[rows(y), cols(y)] weight = observed ./ variance;
  matrix[rows(y), cols(y)] weighted = weight .* y;
  matrix[rows(y), (S * (S + 1)) %/% 2 + S] tips
    = pfa_tip_messages(weighted, weight, states, ones, 0);
  vector[rows(y)] twice = (observed .* log(2 * pi() * variance) + weighted .* y) * ones;
  return append_col(tips, -0.5 * twice);
}

/**
 * What each branch does to each state: a row a node, with S variances and then any S pulls.
 *
 * @param branches a process's result for one factor: a row a node, its variance and any pull
 * @param rate the multiplier of each branch's variance
 * @param is_tip 1 at a tip, else 0
 * @param P number of states that evolve
 * @param S number of states in all; the others are standard normal at the tips, and 0 elsewhere
 */
matrix pfa_state_branches(matrix branches, vector rate, vector is_tip, int P, int S) {
  matrix[rows(branches), S * cols(branches)] result;
  for (s in 1:S) {
    if (s <= P) {
      result[:, s] = branches[:, 1] .* rate;
    } else {
      result[:, s] = is_tip;
    }
    if (cols(branches) > 1) {
      result[:, S + s] = branches[:, 2];
    }
  }
  return result;
}

/**
 * The log-likelihood on each tree, from the tips' messages. The cost is N S^3.
 *
 * @param messages from pfa_state_messages
 * @param N number of tips
 * @param S number of states
 * @param branches from pfa_state_branches
 * @param left_child each node's first child, numbered within its tree
 * @param right_child each node's second child
 * @param level_start a row a tree: the first node of each level, then one past the last node
 */
vector pfa_state_traverse(matrix messages, int N, int S, matrix branches, array[] int left_child,
                          array[] int right_child, array[,] int level_start) {
  int n = 2 * N - 1;
  int width = (S * (S + 1)) %/% 2 + S;
  matrix[N, width] tips = messages[:, 1:width];
  vector[size(level_start)] result;
  for (m in 1:size(level_start)) {
    int first = (m - 1) * n + 1;
    int last = m * n;
    matrix[n, cols(branches)] in_tree = branches[first:last];
    result[m] = 0.5 * sum(pfa_traverse(tips, in_tree, S, left_child[first:last],
                                       right_child[first:last], level_start[m]));
  }
  return result + sum(messages[:, width + 1]);
}
