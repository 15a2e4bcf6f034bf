"""The fuzzer's check on seeded mutations, so that it also runs where atheris does not."""

import random

import pytest
from fuzz.fuzz_reading import SEEDS, read_in_every_role

PIECES = [b"", *(bytes([byte]) for byte in b"()[]'\",;:=\n\t .-e09#\xe9\0"), b"NA", b"1e400"]


@pytest.mark.parametrize("index", range(len(SEEDS)))
def test_mutated_files_load_or_raise_input_error(tmp_path, index):
    rng = random.Random(index)
    n_loaded = 0
    n_tries = 80
    for _ in range(n_tries):
        content = bytearray(SEEDS[index].replace(b"-999", b"7"))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 2)] = rng.choice(PIECES)
        n_loaded += read_in_every_role(bytes(content), tmp_path)
    assert 0 < n_loaded < n_tries
