"""Writes the files in saved/ with the real torch.save."""

import argparse
import collections
from pathlib import Path

import numpy as np
import torch

grid = torch.arange(24.0).reshape(2, 3, 4)
state = collections.OrderedDict(
    plain=grid,
    transposed=grid.permute(2, 1, 0),
    view=grid[1, :, ::2],
    scalar=torch.tensor(7.0),
    empty=torch.zeros(0, 3),
    half=grid.half(),
    bfloat=grid.bfloat16(),
    double=grid.double(),
    long=grid.long(),
    parameter=torch.nn.Parameter(grid),
)
state._metadata = {"": {"version": 1}}
extras = {"args": argparse.Namespace(lr=1), "milestones": collections.Counter([4]), "loss": np.float32(1), "ids": {1}}
folder = Path(__file__).with_name("saved")
torch.save({"state_dict": state, **extras}, folder / "archive.pth.tar")
torch.save({"state_dict": state, **extras}, folder / "legacy.pth.tar", _use_new_zipfile_serialization=False)
torch.save(state, folder / "bare.pth.tar", pickle_protocol=4)
