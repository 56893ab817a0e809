"""Tiles change neither what a patch holds nor whether the blend interpolates."""

import threading
from _thread import interrupt_main

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import rms, smooth
from scipy.spatial import KDTree

import rbf_torch as rt
from rbf_torch.intake import arrays
from rbf_torch.routes.patches import route, tiles

OPTIONS = {"method": "patches", "kernel": "matern_c4", "epsilon": 4.0, "smoothing": 1e-9}


@pytest.fixture
def small_tiles(monkeypatch):
    """The sizes of the tiles that are solved, once the function that this gives has made them small."""

    def shrink():
        sizes, cover = [], tiles.Tile.cover
        monkeypatch.setattr(tiles, "TILE_POINTS", 2**12)
        monkeypatch.setattr(tiles, "_CARD_BYTES", 2**60)
        monkeypatch.setattr(tiles, "_OVERVIEW", 256)
        monkeypatch.setattr(tiles.Tile, "cover", lambda tile: sizes.append(len(tile.rows)) or cover(tile))
        return sizes

    return shrink


def sampled(name, rng):
    x = rng.random((60_000, 3))
    return {
        "1-D": x[:, :1],
        "2-D": x[:, :2],
        "3-D": x[:30_000],
        "cluster": np.r_[x[:300, :2], 0.4 + 1e-3 * x[300:, :2]],
        "hole": x[np.linalg.norm(x[:, :2] - 0.5, axis=1) > 0.3, :2],
        "lines": np.c_[x[:, 0], np.round(9 * x[:, 1]) / 9],
    }[name]


@pytest.mark.parametrize("name", ["1-D", "2-D", "3-D", "cluster", "hole", "lines"])
def test_tiles_give_the_cover_of_the_whole_and_stay_small(name, small_tiles, rng):
    x = sampled(name, rng)
    queries = rng.uniform(0.02, 0.98, (3000, x.shape[1]))
    whole, sizes = rt.fit(x, smooth(x), **OPTIONS), small_tiles()
    tiled = rt.fit(x, smooth(x), **OPTIONS)
    assert len(sizes) > 5 and max(sizes) < 2**12 * (1.5 + 2 ** (x.shape[1] - 1))
    state, expected = tiled._parts[0].tensors(), whole._parts[0].tensors()
    for key in ("balls", "radii"):
        assert_array_equal(state[key], expected[key])
    places = ((state["x"] - state["origin"])[0] @ state["projection"]).numpy()
    inside = KDTree(places).query_ball_point(state["balls"].numpy(), state["radii"].numpy() * (1 - 1e-9))
    assert all(set(rows) <= set(own) for rows, own in zip(inside, state["index"].tolist(), strict=True))
    assert rms(tiled(queries) - smooth(queries)) < 1.5 * rms(whole(queries) - smooth(queries))


def test_tiles_on_the_sphere(small_tiles, rng):
    x = np.c_[rng.uniform(-180, 180, 40_000), np.degrees(np.arcsin(rng.uniform(-1, 1, 40_000)))]
    y, sizes = np.sin(np.radians(x[:, 0])) * np.cos(np.radians(x[:, 1])), small_tiles()
    model = rt.fit(x[500:], y[500:], metric="lonlat", **OPTIONS)
    assert len(sizes) > 5
    assert_allclose(model(x), y, atol=1e-5)


def test_an_interrupt_leaves_the_remaining_tiles_undone(small_tiles, rng, monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread hears signals")
    x, sizes, solve = rng.random((120_000, 2)), small_tiles(), route.solve_patches
    once = iter([interrupt_main])
    monkeypatch.setattr(route, "solve_patches", lambda *own: next(once, int)() or solve(*own))
    with pytest.raises(KeyboardInterrupt):
        rt.fit(x, smooth(x), **OPTIONS)
    assert len(sizes) < 3 + psutil.cpu_count()


def test_a_mapped_file_is_read_in_blocks_and_may_then_change(rng, tmp_path, monkeypatch):
    # The sites are in float64, which no conversion would copy.
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float64, (3001, 2))
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", np.float32, (3001,))
    x[:] = plain = rng.random(x.shape)
    y[:] = smooth(plain)
    expected, heights, spans = rt.fit(plain, np.array(y), **OPTIONS), set(), arrays.spans
    monkeypatch.setattr(arrays, "_BLOCK", 1000)
    monkeypatch.setattr(arrays, "spans", lambda total, size: heights.add(size) or spans(total, size))
    mapped = rt.fit(x, y, **OPTIONS)
    x[:] = y[:] = 0
    assert heights == {500, 1000}
    assert_array_equal(mapped(plain / 2), expected(plain / 2))
