"""Any damaged file gives an `InputError`, or a model that answers. FUZZ_DRAWS sets the number of files."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file

import rbf_torch as rt
from rbf_torch.models import contents_of
from rbf_torch.store import file

FILES = sorted(Path(__file__).parent.rglob("*.rbf"))
DRAWS = int(os.environ.get("FUZZ_DRAWS", "200"))
ODD = [None, True, -1, 0, 1, 2, 7, 10**9, 10**30, 0.5, np.nan, "", "log", "lonlat", "patches", "sum", "fit"]
ODD += [[], {}, [0], [2, 3], [-1], [10**9], [None, 0], ["a"], [[1]], {"a": 1}]


def pick(rng, items):
    return list(items)[rng.integers(len(items))]


def damage_json(rng, node):
    key = pick(rng, node if isinstance(node, dict) else range(len(node)))
    if node[key] and isinstance(node[key], dict | list) and rng.random() < 0.8:
        damage_json(rng, node[key])
    elif rng.random() < 0.2:
        del node[key]
    elif isinstance(node, list) and rng.random() < 0.2:
        node.append(node[key])
    else:
        node[key] = pick(rng, ODD)


def damage_tensor(rng, tensors):
    value = tensors.pop(name := pick(rng, sorted(tensors)))
    odd = [0, -1, 10**9, *[np.nan, np.inf, 1e300] * value.is_floating_point()]
    spots = torch.tensor(rng.random(value.shape) < pick(rng, [0.1, 1.0]))
    tensors |= pick(
        rng,
        [
            {},
            {pick(rng, ["", "0", "frame.x", "0.mask", "report.trials", "0.parts.0.x", name + "s"]): value},
            {name: tensors[pick(rng, sorted(tensors))].clone()},
            {name: value.to(pick(rng, file._DTYPES.values()))},
            {name: pick(rng, [value[:0], value[1:], value[..., :0], value[None], torch.cat([value, value])])},
            *[{name: value.masked_fill(spots, pick(rng, odd))}] * 2,
        ],
    )


def damaged(rng, path):
    """Its bytes, its header, or its contents under a checksum that matches, as another program may write."""
    whole, kind = bytearray(path.read_bytes()), rng.integers(8)
    if kind == 0:
        at = rng.integers(len(whole) if rng.random() < 0.5 else 1000)
        whole[at : at + pick(rng, [0, 1, 8, len(whole)])] = rng.bytes(pick(rng, [0, 1, 8]))
        return whole
    if kind == 1:
        end = 8 + int.from_bytes(whole[:8], "little")
        damage_json(rng, header := json.loads(whole[8:end]))
        text = json.dumps(header).encode()
        return len(text).to_bytes(8, "little") + text + whole[end:]
    with safe_open(path, "pt") as opened:
        metadata, tensors = opened.metadata(), load_file(path)
    if kind < 5:
        damage_json(rng, description := json.loads(metadata["model"]))
        metadata["model"] = json.dumps(description)
    else:
        damage_tensor(rng, tensors)
    header = file._header(tensors, metadata | {"checksum": file._checksum(metadata["model"], tensors)})
    return header + b"".join(value.numpy().tobytes() for value in tensors.values())


def check(seed, path, files):
    rng = np.random.default_rng(seed)
    path.write_bytes(damaged(rng, pick(rng, files)))
    try:
        model = rt.load(path, "cpu")
    except rt.InputError as error:
        assert path.name in str(error)
    else:
        queries, layout = model.points[..., :3, :].nan_to_num(0.0, 0.0, 0.0), contents_of(model).layout
        columns = (contents_of(model).output_count,) * layout.has_output_axis
        assert model(torch.full_like(queries, 0.5)).shape == (*queries.shape[:-1], *columns)
        trials = model.report.trials
        for trial in sum(trials, ()) if model.batch_shape else trials:
            assert isinstance(trial.kernel, str) and isinstance(trial.stage, str)


def test_a_damaged_file_gives_a_model_or_an_input_error(tmp_path):
    files = FILES.copy()
    for position, old in enumerate(path for path in FILES if path.parent.name == "format_4"):
        files += 3 * [tmp_path / f"{position}.rbf"]  # in today's format
        rt.load(old).save(files[-1])
    for seed in range(DRAWS):
        try:
            check(seed, tmp_path / "damaged.rbf", files)
        except Exception as error:
            pytest.fail(f"Seed {seed}: {error!r}")
