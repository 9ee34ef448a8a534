"""`mlic complexity` and `mlic attention`."""

import argparse
import dataclasses
import functools
import json
from pathlib import Path
from typing import Any

from mlic_jax import progress
from mlic_jax.cli import common
from mlic_jax.errors import MlicError
from mlic_jax.model.config import CELL
from mlic_jax.storage.files import write_atomically

_FOR_PLOT: dict[str, Any] = {"sides": [512, 768, 1024, 1536, 2048, 2560, 3072, 3584], "run_up_to": 1536, "memory": 8}


def side(text: str) -> int:
    if not 16 <= int(text) <= 16384:
        raise argparse.ArgumentTypeError(f"{text} is not from 16 to 16384")
    return int(text)


def position(text: str) -> tuple[int, int]:
    x, y = map(int, text.split(","))
    return x, y


def add_commands(commands: Any) -> None:
    counting = common.add_command(
        commands,
        "complexity",
        complexity,
        "mlic complexity --config mlicpp",
        "mlic complexity --config mlicpp --plot scaling.png",
    )
    which = counting.add_mutually_exclusive_group()
    which.add_argument("--model", metavar="M", help=common.MODEL_HELP)
    which.add_argument("--config", metavar="NAME|FILE.toml", help="a training config, in place of weights")
    counting.add_argument(
        "--plot", type=common.plot_path, metavar="PNG", help="also profile linear and vanilla attention"
    )
    counting.add_argument("--sides", type=side, nargs="+", help="for --plot (default: 512 to 3584)")
    counting.add_argument("--run-up-to", type=int, metavar="SIDE", help="only compile larger ones (1536)")
    counting.add_argument("--memory", type=common.positive, metavar="GB", help="or ones that need more (8)")
    counting.add_argument("--out", type=common.local_path, metavar="JSON")

    drawing = common.add_command(
        commands, "attention", attention, "mlic attention photo.png --slice 3 --query 400,200 -o maps.png"
    )
    drawing.add_argument("image", type=Path, metavar="IMAGE")
    drawing.add_argument("--model", metavar="M", help=common.MODEL_HELP)
    drawing.add_argument("--slice", type=int, default=1, help="counted from 0 (default: 1)")
    drawing.add_argument("--query", type=position, metavar="X,Y", help="in pixels (default: the centre)")
    drawing.add_argument("-q", "--quality", type=common.quality)
    drawing.add_argument("-o", "--output", type=common.plot_path, required=True, metavar="PNG")
    common.add_plugin_option(counting, drawing)
    for parser in (counting, drawing):
        parser.add_argument("-f", "--force", action="store_true", help="overwrite existing files")


def complexity(arguments: argparse.Namespace) -> None:
    """Count a model's parameters and MACs, and profile it against image size."""
    given = {key: value for key in _FOR_PLOT if (value := getattr(arguments, key)) is not None}
    if given and not arguments.plot:
        raise common.UsageError("--sides, --run-up-to and --memory go with --plot")
    common.spare_inputs([arguments.model, arguments.config], arguments.out, arguments.plot)
    common.check_outputs(arguments.force, arguments.out, arguments.plot)
    import jax

    jax.config.update("jax_platforms", "cpu")  # an accelerator serves one process, and those that profile need it
    from mlic_jax.evaluation.attention_maps import with_global_context
    from mlic_jax.evaluation.complexity import count_costs, scaling
    from mlic_jax.training.recipes import read_config
    from mlic_jax.weights.store import read_model

    config = read_config(arguments.config).model if arguments.config else read_model(arguments.model).config
    attending = with_global_context(config, "--plot") if arguments.plot else None
    costs = count_costs(config, 512, 768)
    rows: list[dict[str, Any]] = [{"module": name} | dataclasses.asdict(cost) for name, cost in costs.modules.items()]
    columns = {"parameters": "parameters", "macs": "MACs at 768×512", "other_macs": "in attention and GDN"}
    rows.append({"module": "total"} | {key: sum(row[key] for row in rows) for key in columns})
    sides = {
        name: {"macs": cost.macs, "other_macs": cost.other_macs}
        for name, cost in (("encoder", costs.encoder), ("decoder", costs.decoder))
    }
    common.print_table(
        [*rows, *({"module": f"in the {name}"} | work for name, work in sides.items())],
        {"module": ("module", "")} | {key: (title, ",") for key, title in columns.items()},
    )
    report: dict[str, Any] = {"modules": rows} | sides
    if attending:
        from mlic_jax.evaluation.plots import plot_scaling

        prepare = functools.partial(common.import_plugins, arguments.plugin or [])
        report["scaling"] = scaling(attending, prepare=prepare, **(_FOR_PLOT | given))
        progress.say("")
        common.print_table(
            [row | {"from": "a run" if row["measured"] else "the compiler"} for row in report["scaling"]],
            {key: (key, "") for key in ("attention", "side")}
            | {
                "gmacs": ("GMACs", ",.1f"),
                "seconds": ("seconds", ".2f"),
                "peak_gb": ("GB", ".2f"),
                "from": ("from", ""),
            },
        )
        plot_scaling(arguments.plot, report["scaling"], arguments.force)
    if arguments.out:
        write_atomically(arguments.out, json.dumps(report, indent=1).encode(), replace=arguments.force)


def attention(arguments: argparse.Namespace) -> None:
    """Draw the intra-slice and inter-slice attention of one position over a picture."""
    common.spare_inputs([arguments.image, arguments.model], arguments.output)
    common.check_outputs(arguments.force, arguments.output)
    from mlic_jax.evaluation.attention_maps import attention_maps
    from mlic_jax.evaluation.plots import plot_attention
    from mlic_jax.images.reading import read_picture
    from mlic_jax.weights.store import read_model

    try:
        image = read_picture(arguments.image).rgb()
    except MlicError as error:
        raise MlicError(f"{arguments.image}: {error}") from error
    query = arguments.query or (image.shape[1] // 2, image.shape[0] // 2)
    maps = attention_maps(read_model(arguments.model), image, arguments.slice, query, arguments.quality)
    plot_attention(arguments.output, image, maps, query, CELL, arguments.force)
    progress.say(f"{arguments.output}: {' and '.join(maps)}")
