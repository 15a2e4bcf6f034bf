// Rates belong to the nodes of pystanpfa's one Tree, which keeps its polytomies: the tips, then
// children before parents. tree_node leads from the nodes above to these.
int<lower=3, upper=n_nodes> n_rates;
array[n_rates] int rate_parent;          // 0 at the root
vector<lower=0>[n_rates] rate_length;    // of the branch above the node, in tree heights
vector[n_rates] has_rate;                // 0 where that length is 0, else 1
real<lower=0> clade_rate_scale, branch_rate_scale, most_rate_sd;
