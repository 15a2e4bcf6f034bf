"""CmdStan's CSV files: read whole, or refused."""

import numpy as np
import pytest

from pystanpfa.errors import InputError
from pystanpfa.inference.stan.csv_files import join_chains, read_chain

TEXT = """\
# stan_version_major = 2
# model = model_model
# method = sample (Default)
#   sample
#     num_samples = 3
#     num_warmup = 1
#     save_warmup = true
#     thin = 2
#   sig_figs = -1 (Default)
lp__,accept_stat__,stepsize__,treedepth__,n_leapfrog__,divergent__,energy__,\
m.1.1,m.2.1,m.1.2,m.2.2,s
-9,1,1,2,3,0,9,0,0,0,0,0
# Adaptation terminated
# Step size = 0.5
-1.5,0.9,0.5,2,3,0,4,11,21,12,22,nan
-2.5,0.8,0.5,2,3,1,5,1e-3,-inf,+inf,4,1.25
"""
FOOTER = "# \n#  Elapsed Time: 0 seconds (Warm-up)\n"


@pytest.fixture
def read(tmp_path):
    def read(text, name="output.csv"):
        (tmp_path / name).write_bytes(text.encode())
        return read_chain(tmp_path / name)

    return read


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_the_warm_up_is_dropped_and_matrices_are_read_by_column(read, ending):
    output = join_chains([read((TEXT + FOOTER).replace("\n", ending))])
    assert output.variables["m"][0].tolist() == [
        [[11, 12], [21, 22]],
        [[1e-3, np.inf], [-np.inf, 4]],
    ]
    np.testing.assert_array_equal(output.variables["s"], [[np.nan, 1.25]])
    assert output.arviz_stats()["diverging"].tolist() == [[False, True]]


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv cannot be read"):
        read_chain(tmp_path / "absent.csv")


def test_a_file_cut_at_any_byte_is_refused(read):
    for size in range(len(TEXT)):
        with pytest.raises(InputError, match=r"output\.csv is cut short"):
            read(TEXT[:size])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# stan_version_major = 2", "taxon,mass", "not a CSV file of CmdStan"),
        ("method = sample", "method = pathfinder", 'method "pathfinder"'),
        ("divergent__,", "", 'not from NUTS: it lacks the columns "divergent__"'),
        ("11,21", "11", "line 14: this is not a row of 12 numbers"),
        ("11,21", "11,x", "line 14: this is not a row of 12 numbers"),
        ("num_samples = 3", "num_samples = 2", "has 2 draws after the warm-up"),
        ("num_samples = 3", "", "does not say how many draws"),
    ],
)
def test_other_and_damaged_files_are_refused(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (TEXT + FOOTER, "hold the same draws"),
        (TEXT.replace(",s\n", ",t\n"), "different columns"),
        (TEXT.replace("= true", "= 0").replace("samples = 3", "samples = 5"), "equally long"),
    ],
    ids=["copy", "columns", "length"],
)
def test_chains_that_do_not_belong_together_are_refused(read, other, message):
    with pytest.raises(InputError, match=message):
        join_chains([read(TEXT), read(other, "other.csv")])
