// Rates that vary among branches. The likelihood that reads them is that of terms.stan.

/**
 * A Brownian motion at every node of a tree. It starts at 0, and adds variance 1 over the height.
 *
 * @param steps one standard normal a node, for the branch above it
 * @param branch_length the length of that branch, in heights of the tree
 * @param parent each node's parent, which comes after it; the root is last
 */
vector pfa_motion(vector steps, vector branch_length, array[] int parent) {
  int n = rows(steps);
  vector[n] result = sqrt(branch_length) .* steps;
  for (below_root in 1:(n - 1)) {
    int node = n - below_root;
    result[node] += result[parent[node]];
  }
  return result;
}
