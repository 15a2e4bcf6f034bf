#!/bin/sh
# Build the program and run its chains side by side: CMDSTAN=/path/to/cmdstan sh run.sh
set -e
: "${CMDSTAN:?Set CMDSTAN to the folder of CmdStan.}"
CMDSTAN=$(cd "$CMDSTAN" && pwd)
cd "$(dirname "$0")"
trap 'kill $chains 2>/dev/null; exit 130' INT TERM
wait_for_chains() {
  status=0
  for chain in $chains; do wait "$chain" || status=1; done
  chains=
  return $status
}

make -C "$CMDSTAN" "$PWD/model"

./model id=1 random seed=1759322474 data file=tree_1/data.json init=tree_1/init_1.json \
  output file=tree_1/output_1.csv sig_figs=12 \
  method=sample num_samples=5 num_warmup=0 adapt engaged=0 \
  algorithm=hmc engine=nuts max_depth=10 metric=dense_e metric_file=tree_1/metric.json stepsize=0.404263 &
chains="$chains $!"
./model id=2 random seed=1759322474 data file=tree_1/data.json init=tree_1/init_2.json \
  output file=tree_1/output_2.csv sig_figs=12 \
  method=sample num_samples=5 num_warmup=0 adapt engaged=0 \
  algorithm=hmc engine=nuts max_depth=10 metric=dense_e metric_file=tree_1/metric.json stepsize=0.404263 &
chains="$chains $!"
wait_for_chains

./model id=1 random seed=1204225293 data file=tree_2/data.json init=tree_2/init_1.json \
  output file=tree_2/output_1.csv sig_figs=12 \
  method=sample num_samples=5 num_warmup=0 adapt engaged=0 \
  algorithm=hmc engine=nuts max_depth=10 metric=dense_e metric_file=tree_2/metric.json stepsize=0.537394 &
chains="$chains $!"
./model id=2 random seed=1204225293 data file=tree_2/data.json init=tree_2/init_2.json \
  output file=tree_2/output_2.csv sig_figs=12 \
  method=sample num_samples=5 num_warmup=0 adapt engaged=0 \
  algorithm=hmc engine=nuts max_depth=10 metric=dense_e metric_file=tree_2/metric.json stepsize=0.537394 &
chains="$chains $!"
wait_for_chains
