"""Fuzz the readers: whatever the bytes, they give data or an InputError.

pip install atheris
python tests/fuzz/fuzz_reading.py -max_total_time=60 -max_len=400
"""

import json
import sys
import tempfile
from pathlib import Path

TABLE = b"taxon,x,y,z\nA,1.5,0,lo\nB,2,1,hi\nC,NA,1,mid\nD,4e2,0,lo\n"
TREE = b"((A:1,'B':1.5)90:1,(C[&x={1,2}]:2,D:1e-1):.5);\n"
TPS = (
    b"LM=3\n1 2\n3,5 4\n5 1\nCURVES=1\nPOINTS=2\n2 2\n4 3\nIMAGE=a.jpg\nID=A\nSCALE=0.5\n"
    b"LM=3\n1 3\n-1 -1\n6 1\nCURVES=1\nPOINTS=2\n2 1\n4 4\nIMAGE=b.jpg\nID=B\nSCALE=2\n"
)
SEEDS = [
    TABLE,
    b"sep=;\nTitle\n;x;y;z\nA;1,5;1;a\nB;1.200,5;2;b\nC;-999;1;c\n",
    b'"x" "y" "z"\n"A" 1 TRUE 3\n"B" 2 FALSE 1\n',
    b"#NEXUS\nbegin data;dimensions ntax=2 nchar=2;format datatype=continuous missing=? "
    b"interleave;charstatelabels 1 x, 2 y;matrix\nA 1 2\nB 3 ?\n;end;",
    b"taxon,z,Petal,\n,,x,y\nA,1 g,5%,0\nB,2 g,6%,1\nC,3 g,7%,0\nD,5 g,1%,1\n",
    b"id,x,y,z\ns_A,1,0,2-4\ns_B,2,1,3\ns_C,4,1,0&1\ns_D,8,0,NA\nZ,1\n",
    TPS,
    b"LM3=4\n0 0 0\n1 0 0\n0 2 0\n0 0 3\nID=A\nCOMMENT=the holotype, with a broken jaw\n"
    b"LM3=4\n1 0 0\n2 0 1\n0 3 0\nNA NA NA\nID=B\n"
    b"LM=4\n0 0 1\n2 0 0\n0 2 0\n0 1 4\nID=C\n",
    b"photo,taxon,x\na,A,1\nb.tif,B,2\n",
    b"((A:{r,1:b,2},B:1):-1e-17,((C:1,D:1):1,(Z,Z:-1)x#H1:1));",
    TREE,
    TREE * 2,
    b"#NEXUS\nbegin taxa;title t;taxlabels A B C;end;begin trees;link taxa=t;translate 1 A,2 'B';"
    b"tree a=[&U](1:1,2:1,C:2);end;",
]
OPTIONS = [
    {},
    {"binary": "y", "categorical": "z", "log": "x"},
    {"ordinal": ["y", "z=lo<mid<hi"], "na": "-999", "decimal": ",", "burn_in": 0.5},
    {"binary": "all", "na": ["0"], "average": True},
]
LANDMARK_OPTIONS = [{}, {"no_curves": True, "negative_na": True}, {"columns": "centroid_size"}]


def read_in_every_role(content, folder):
    """Load the bytes as each kind of file. Returns how many loads succeeded, `rename` aside."""
    import numpy as np

    from pystanpfa.errors import InputError
    from pystanpfa.io.inventory import describe
    from pystanpfa.io.loader import load_quietly

    table, tree, tps, fuzzed = (folder / name for name in ("table", "tree", "tps", "fuzzed"))
    if not table.exists():
        table.write_bytes(TABLE)
        tree.write_bytes(TREE)
        tps.write_bytes(TPS)
    fuzzed.write_bytes(content)
    choices = LANDMARK_OPTIONS if content.startswith(b"LM") else OPTIONS
    options = choices[len(content) % len(choices)]
    n_loaded = 0
    for files, keywords in (
        ((fuzzed, tree), options),
        ((table, fuzzed), options),
        ((tps, tree), {"specimens": fuzzed}),
        ((table, tree), {"rename": fuzzed}),
    ):
        try:
            data = load_quietly(*files, **keywords)
        except InputError:
            continue
        assert np.isfinite(data.values[data.observed]).all()
        json.dumps(describe(data), allow_nan=False, ensure_ascii=False).encode()
        n_loaded += "rename" not in keywords
    return n_loaded


def main():
    import atheris

    with atheris.instrument_imports(include=["pystanpfa"]):
        import pystanpfa.io.loader  # noqa: F401

    folder = Path(tempfile.mkdtemp(prefix="fuzz_reading_"))
    corpus = folder / "corpus"
    corpus.mkdir()
    for index, seed in enumerate(SEEDS):
        (corpus / str(index)).write_bytes(seed)
    arguments = [sys.argv[0], f"-artifact_prefix={folder}/", *sys.argv[1:], str(corpus)]
    atheris.Setup(arguments, lambda content: read_in_every_role(content, folder))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
