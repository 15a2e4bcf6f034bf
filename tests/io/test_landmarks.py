"""TPS files, their alignment, and the table of specimens."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from pystanpfa.io.landmarks.superimposition import on_principal_axes, superimpose
from pystanpfa.io.landmarks.tps import read_tps
from pystanpfa.io.loader import load_quietly
from pystanpfa.report.figures.shape import find_landmarks


def moved(shapes, rng):
    """Each shape turned, scaled and shifted at random, and the scales."""
    n, _, axes = shapes.shape
    turns = Rotation.random(n, rng).as_matrix()
    if axes == 2:
        turns = Rotation.from_rotvec(np.outer(rng.uniform(0, 7, n), [0, 0, 1])).as_matrix()
    scales = rng.uniform(20, 90, n)
    shifts = rng.uniform(2_000, 3_000, (n, 1, axes))
    return shapes @ turns[:, :axes, :axes] * scales[:, None, None] + shifts, scales


def heads(n=4, points=6, axes=2, noise=0.08, seed=0):
    rng = np.random.default_rng(seed)
    shapes = rng.normal(size=(points, axes)) + noise * rng.normal(size=(n, points, axes))
    return moved(shapes, rng)[0]


def tps(shapes, ids="ABCD", images=None, scales=None):
    lines = []
    for i, shape in enumerate(shapes):
        lines.append(f"{'LM3' if shape.shape[1] == 3 else 'LM'}={len(shape)}")
        lines += [" ".join(map(repr, point)) for point in shape.tolist()]
        for key, values in (("IMAGE", images), ("ID", ids), ("SCALE", scales)):
            lines += [f"{key}={values[i]}"] if values and values[i] is not None else []
    return "\n".join(lines) + "\n"


def size(shapes):
    return np.linalg.norm(shapes - shapes.mean(axis=-2, keepdims=True), axis=(-2, -1))


def test_two_dimensions_equal_a_search_over_angles():
    shapes = heads(12, 7, noise=0.2)
    z = shapes @ [1, 1j]
    z -= z.mean(axis=1, keepdims=True)
    z /= np.linalg.norm(z, axis=1, keepdims=True)

    def residuals(angles):
        turned = z * np.exp(1j * np.append(0, angles))[:, None]
        return (turned - turned.mean(axis=0)).view(float).ravel()

    start = np.angle(z[1:].conj() @ z[0])
    best = least_squares(residuals, start, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    theirs = z * np.exp(1j * np.append(0, best))[:, None]
    ours = superimpose(shapes).shapes @ [1, 1j]
    np.testing.assert_allclose(ours * theirs[0, 0] / ours[0, 0], theirs, atol=1e-7)


def test_three_dimensions_equal_a_search_over_rotations():
    shapes = heads(6, 8, 3, noise=0.2)
    unit = (shapes - shapes.mean(axis=1, keepdims=True)) / size(shapes)[:, None, None]
    unit = np.array([Rotation.align_vectors(unit[0], one)[0].apply(one) for one in unit])

    def turned(vectors):
        return unit @ Rotation.from_rotvec(np.append([0, 0, 0], vectors).reshape(-1, 3)).as_matrix()

    search = least_squares(
        lambda x: (turned(x) - turned(x).mean(axis=0)).ravel(), np.zeros(15), gtol=1e-15, ftol=1e-15
    )
    theirs = turned(search.x).reshape(-1, 3)
    ours = superimpose(shapes).shapes.reshape(-1, 3)
    np.testing.assert_allclose(
        Rotation.align_vectors(theirs, ours)[0].apply(ours), theirs, atol=1e-7
    )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.sampled_from([0, 0.15]))
def test_position_size_turn_and_order_do_not_matter(seed, axes, share):
    rng = np.random.default_rng(seed)
    shapes = heads(8, 10, axes, seed=seed)
    shapes[:, 4:][rng.random((8, 6)) < share] = np.nan
    again, scales = moved(shapes, rng)
    one, other = (on_principal_axes(superimpose(x)) for x in (shapes, again[::-1]))
    np.testing.assert_allclose(other.shapes[::-1], one.shapes, atol=1e-8)
    np.testing.assert_allclose(other.sizes[::-1], one.sizes * scales, rtol=1e-8)


@pytest.mark.parametrize("axes", [2, 3])
def test_copies_of_one_shape_coincide_though_none_is_whole(axes):
    whole = heads(9, 9, axes, noise=0)
    shapes = whole.copy()
    for i in range(9):
        shapes[i, [i, (i + 1) % 9, (i + 4) % 9]] = np.nan
    result = superimpose(shapes)
    assert np.nanmax(np.abs(result.shapes - result.consensus)) < 1e-9
    assert np.array_equal(np.isnan(result.shapes), np.isnan(shapes))
    np.testing.assert_allclose(result.sizes, size(whole))


CURVED = """COMMENT=first
lm=3
1,5 2,5
3 4
-1,00000 -1,00000
CURVES=2
POINTS=1
7 8
POINTS=2
9 -10
NA NA
OUTLINES=1
POINTS=2
0 0
1 1
IMAGE=C:\\photos\\a b.JPG
ID=0
SCALE=0,5
COMMENT=LM=4
"""


def test_a_record_as_tpsdig_writes_it():
    (specimen,) = read_tps(CURVED, "f")
    expected = [[1.5, 2.5], [3, 4], [-1, -1], [7, 8], [9, -10], [np.nan, np.nan]]
    np.testing.assert_array_equal(specimen.coordinates(), expected)
    assert len(specimen.coordinates(curves=False)) == 3 and specimen.scale() == 0.5


@pytest.mark.parametrize("axes", [2, 3])
def test_raw_landmarks_load_aligned_and_scaled_together(read, axes):
    shapes = heads(axes=axes)
    data = read(tps(shapes, scales=[1, 2, 3, 0.5]).replace("\n", "\r\n"))
    assert find_landmarks(data).shape == (6, axes) and data.n_traits == 6 * axes
    assert data.source["landmarks"] and len({trait.scale for trait in data.traits}) == 1
    expected = on_principal_axes(superimpose(shapes)).shapes
    np.testing.assert_allclose(data.measured, expected.reshape(4, -1), atol=1e-12)
    sizes = np.array(data.annotations["centroid_size"], float)
    np.testing.assert_allclose(sizes, size(shapes) * [1, 2, 3, 0.5])
    assert len({trait.scale for trait in read(tps(shapes), standardize="each").traits}) > 1


def test_size_as_a_covariate_or_as_a_trait(read):
    shapes = heads()
    data = read(tps(shapes), covariates="centroid_size", log="centroid_size")
    np.testing.assert_allclose(data.covariates.measured[:, 0], size(shapes))
    assert data.n_traits == 12
    data = read(tps(shapes), columns="centroid_size")
    sds = data.values.std(axis=0)
    assert data.trait_names[-1] == "centroid_size"
    assert (sds[-1], sds[:-1].max()) == pytest.approx((1, 1)) and sds.min() < 0.9


def test_pixels_are_never_mixed_with_millimetres(read):
    data = read(tps(heads(), scales=[0.1, None, 0.1, 0.1]))
    assert [bool(x) for x in data.annotations["centroid_size"]] == [True, False, True, True]
    assert any("no SCALE=" in note and '"B, line' in note for note in data.notes)


def test_only_minus_one_throughout_is_missing_unless_the_user_says(read):
    shapes = heads()
    shapes[0, 1] = -1
    shapes[1] = shapes[1] - shapes[1, 2] + [-1, 1e4]
    shapes[1, :, 0] += 1e4 * (np.arange(6) != 2)
    assert np.flatnonzero(~read(tps(shapes)).observed).tolist() == [2, 3]
    assert np.flatnonzero(~read(tps(shapes), negative_na=True).observed).tolist() == [2, 3, 16, 17]
    assert read(tps(shapes), not_na=-1).observed.all()
    shapes[2, 0] = 9999
    assert not read(tps(shapes), na=9999).observed[2, 0]


def test_mirrored_and_scrambled_specimens_are_named(read):
    shapes = heads(12, 10, noise=0.03)
    names = list("AAABBBCCCDDD")
    images = [f"photo{i}.jpg" for i in range(12)]
    assert not [note for note in read(tps(shapes, names, images)).notes if "Warning" in note]
    shapes[0, :, 0] *= -1
    shapes[5, [0, 3]] = shapes[5, [3, 0]]
    mirror, far = (x for x in read(tps(shapes, names, images)).notes if "Warning" in x)
    assert "mirror" in mirror and "photo0" in mirror and "photo5" not in mirror
    assert "photo5" in far and "photo0" not in far


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LM=6\n", "LM=7\n", "line 1: LM=7 is followed by 6 points"),
        ("LM=6\n", "LM=7\n1 2\n", "line 1: this specimen has 7 landmarks in 2-D, but 3 of 4"),
        ("LM=6\n", "LM=6\n1 x\n", 'line 2: "x" is not a coordinate'),
        ("LM=6\n", "LM=6\n1\n", "line 2"),
        ("ID=A\n", "ID=A\nSCALE=0\n", "line 9: the scale"),
        ("ID=A\nLM=6\n", "ID=A\n", "line 9"),
        ("ID=A\n", "CURVES=2\nPOINTS=1\n1 2\nID=A\n", "CURVES=2 is followed by 1"),
        ("ID=A\n", "CURVES=1\nPOINTS=1\n1 2\nID=A\n", "--no-curves"),
    ],
)
def test_a_broken_record_is_refused_unless_it_is_left_out(read, refusal, old, new, message):
    text = tps(heads()).replace(old, new, 1)
    assert message in refusal(text)
    if old != "ID=A\nLM=6\n":
        assert read(text, "((B:1,C:1):1,D:2);").taxa == ("B", "C", "D")


@pytest.fixture
def collection(write):
    """Eight specimens numbered from 0, and a table that is numbered from 1 and in another order."""
    images = [f"C:\\x\\p{i}.JPG" for i in range(8)]
    rows = zip(range(1, 10), "DDCCBBAAA", [7, 6, 5, 4, 3, 2, 1, 1, 9], strict=True)
    table = "no;species;photo;mass\n" + "".join(f"{i};{t};P{p}.tif;{p},5\n" for i, t, p in rows)
    return heads(8), images, write(table.replace("3;C;P5", "3;A;P5"), "specimens.csv")


def test_specimens_are_matched_by_name_and_the_others_are_named(read, collection):
    shapes, images, table = collection
    text = tps(shapes, list(range(8)), images)
    data = read(text, specimens=table, individuals=True, covariates="mass")
    assert data.covariates.measured[:, 0].tolist() == [5.5, 2.5, 3.5, 4.5, 6.5, 7.5]
    aligned = on_principal_axes(superimpose(shapes[2:])).shapes.reshape(6, -1)
    rows = data.covariates.measured[:, 0].astype(int) - 2
    np.testing.assert_allclose(data.individuals.measured, aligned[rows], atol=1e-9)
    notes = " ".join(data.notes)
    for told in ("no row in", "p0.JPG", "ambiguous", "p1.JPG", 'no specimen: "P9.tif"'):
        assert told in notes
    averaged = read(text, specimens=table)
    assert averaged.individuals is None and averaged.n_traits == 12
    np.testing.assert_allclose(averaged.measured[1], aligned[:2].mean(axis=0), atol=1e-9)


def test_ids_serve_where_images_repeat_and_row_numbers_never_do(read, refusal):
    shapes = heads()
    frame = pd.DataFrame({"id": [1, 2, 3, 4], "taxon": list("DCBA")})
    data = read(tps(shapes, [1, 2, 3, 4], ["plate.jpg"] * 4), specimens=frame)
    np.testing.assert_allclose(data.measured, read(tps(shapes, "DCBA")).measured)
    assert "neighbour's row" in refusal(tps(shapes, [0, 1, 2, 3]), specimens=frame)
    assert "--specimens" in refusal(tps(shapes, [0, 1, 2, 3]))
    assert "TPS" in refusal("taxon,x\nA,1\nB,2\n", specimens=frame)


def test_the_snakes(shared):
    folder = shared / "data" / "snakes"
    data = load_quietly(
        folder / "natricine_landmarks.TPS",
        folder / "new_datedtree-GMM.nexus",
        specimens=folder / "metadata-natricine-GMM.csv",
    )
    assert data.n_traits == 90 and find_landmarks(data).shape == (45, 2)
    notes = " ".join(data.notes)
    assert "4 specimens with no row" in notes and "1 specimen as ambiguous" in notes
