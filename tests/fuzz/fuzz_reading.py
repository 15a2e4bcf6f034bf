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
SEEDS = [
    TABLE,
    b"sep=;\nTitle\n;x;y;z\nA;1,5;1;a\nB;1.200,5;2;b\nC;-999;1;c\n",
    b'"x" "y" "z"\n"A" 1 TRUE 3\n"B" 2 FALSE 1\n',
    b"#NEXUS\nbegin data;dimensions ntax=2 nchar=2;format datatype=continuous missing=? "
    b"interleave;charstatelabels 1 x, 2 y;matrix\nA 1 2\nB 3 ?\n;end;",
    TREE,
    TREE * 2,
    b"#NEXUS\nbegin taxa;title t;taxlabels A B C;end;begin trees;link taxa=t;translate 1 A,2 'B';"
    b"tree a=[&U](1:1,2:1,C:2);end;",
]
OPTIONS = [
    {},
    {"binary": "y", "categorical": "z", "log": "x"},
    {"ordinal": ["y", "z=lo<mid<hi"], "na": "-999", "decimal": ",", "burn_in": 0.5},
]


def read_in_every_role(content, folder):
    """Load the bytes as a table and as a tree. Returns how many of the loads succeeded."""
    import numpy as np

    from pystanpfa.errors import InputError
    from pystanpfa.io.inventory import describe
    from pystanpfa.io.loader import load_quietly

    table, tree, fuzzed = (folder / name for name in ("table", "tree", "fuzzed"))
    if not table.exists():
        table.write_bytes(TABLE)
        tree.write_bytes(TREE)
    fuzzed.write_bytes(content)
    options, n_loaded = OPTIONS[len(content) % len(OPTIONS)], 0
    for files in ((fuzzed, tree), (table, fuzzed)):
        try:
            data = load_quietly(*files, **options)
        except InputError:
            continue
        assert np.isfinite(data.values[data.observed]).all()
        json.dumps(describe(data), allow_nan=False, ensure_ascii=False).encode()
        n_loaded += 1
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
