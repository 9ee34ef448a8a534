"""`mlic compress`, `decompress`, `info` and `demo`."""

import argparse
import contextlib
import datetime
import functools
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlic_jax import progress
from mlic_jax.cli import common, jobs, limits
from mlic_jax.errors import MlicError
from mlic_jax.images.findings import Findings
from mlic_jax.runtime import forks
from mlic_jax.storage.files import write_atomically

if TYPE_CHECKING:
    from mlic_jax.bitstream.container import File
    from mlic_jax.coding.options import Options
    from mlic_jax.coding.picture import PictureCoder
    from mlic_jax.images.picture import Picture

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def add_commands(commands: Any) -> None:
    compressing = common.add_command(
        commands,
        "compress",
        compress,
        "mlic compress photo.jpg                       writes photo.mlic at quality 4",
        "mlic compress photo.jpg --bpp 0.5 --effort 3  at most 0.5 bits per pixel, as well as it can",
        "mlic compress photo.jpg --tune perceptual     for the eye, not for PSNR",
        "mlic compress photo.jpg --texture             keeps the look of skin, grain and grass",
        "mlic compress photo.jpg --roi face.png        spends the bits where face.png is bright",
        "mlic compress photos/ -o small/ -q 2          a whole tree",
        "mlic compress photo.jpg --preview look.png    also shows where the bits went",
        "cat photo.png | mlic compress - > photo.mlic",
    )
    decompressing = common.add_command(
        commands,
        "decompress",
        decompress,
        "mlic decompress photo.mlic                    writes photo.png",
        "mlic decompress photo.mlic -o photo.tiff      OUT's ending picks the format",
        "mlic decompress small/ -o restored/ --model runs/mine",
        "mlic decompress photo.mlic --synthesis runs/perceptual",
    )
    for parser in (compressing, decompressing):
        parser.add_argument("inputs", nargs="+", metavar="IN", help="files or folders; - is standard input")
        parser.add_argument(
            "-o", "--output", metavar="OUT", help="a file, a folder, or - for standard output (default: beside IN)"
        )
        parser.add_argument("--model", metavar="M", help=common.MODEL_HELP)
        parser.add_argument("--coder", choices=("lax", "tfc"), default="lax", help="both write the same bytes")
        parser.add_argument("-f", "--force", action="store_true", help="overwrite existing files")
    common.add_plugin_option(compressing, decompressing)
    limits.add_option(compressing, decompressing)
    rate = compressing.add_mutually_exclusive_group()
    rate.add_argument("-q", "--quality", type=common.quality, metavar="0..10", help="may be fractional (default: 4)")
    rate.add_argument("--bpp", type=common.positive, metavar="B", help="the most bits per pixel; it comes within 3%%")
    rate.add_argument("--psnr", type=common.positive, metavar="DB", help="the smallest file that reaches this PSNR")
    common.add_tune_option(compressing)
    compressing.add_argument(
        "--texture", action="store_true", help="the decoder puts back texture like that which was lost, as noise"
    )
    compressing.add_argument(
        "--roi",
        type=common.local_path,
        metavar="MASK.png",
        help="of the picture's size, and brightest where it matters",
    )
    compressing.add_argument(
        "--effort", type=int, choices=range(5), default=0, help="more encoder time for a better file (default: 0)"
    )
    compressing.add_argument(
        "--keep-metadata", action="store_true", help="also store EXIF, XMP, the print resolution and the file's time"
    )
    compressing.add_argument(
        "--keep-depth", action="store_true", help="code up to 16 bits a sample, for PNG, TIFF or PPM (default: 8 bits)"
    )
    compressing.add_argument(
        "--preview", type=_preview_path, metavar="PNG", help="also write the original, the result and a map of the bits"
    )

    decompressing.add_argument(
        "--no-texture", action="store_true", help="leave out the noise of a file that was written with --texture"
    )
    decompressing.add_argument(
        "--synthesis", metavar="M", help="make the pictures with this model's g_s; its entropy model must be the same"
    )

    parser = common.add_command(commands, "info", info, "mlic info photo.mlic --json")
    parser.add_argument("file", metavar="FILE", help="- is standard input")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser = common.add_command(commands, "demo", demo, "mlic demo                  writes three files into demo/")
    parser.add_argument("folder", nargs="?", type=Path, default=Path("demo"))
    parser.add_argument("-f", "--force", action="store_true", help="overwrite files that no demo wrote")


def _loader(
    arguments: argparse.Namespace, source: str | None, prepare: Callable[["PictureCoder"], None] = lambda _: None
) -> Callable[[], "PictureCoder"]:
    """Returns a function that loads the model once, so that a bad input can be refused without that wait."""

    @forks.cached
    def loaded() -> "PictureCoder":
        from mlic_jax.coding.coders import coder_for
        from mlic_jax.model.config import ModelConfig
        from mlic_jax.runtime.backend import setting
        from mlic_jax.weights.store import read_model

        try:
            setting()
            prepare(coder := coder_for(read_model(source), arguments.coder, source=source))
        except common.USER_ERRORS as error:
            raise jobs.Fatal(error) from error
        if not isinstance(coder.config, ModelConfig):  # a derived codec multiplies in NumPy
            limits.start_blas()
        return coder

    return loaded


def _inputs(arguments: argparse.Namespace, planned: list[jobs.Job]) -> set[str]:
    """Returns the real path of every file that the command reads."""
    from mlic_jax.weights.store import FOLDER_MODEL

    names = [*(job.source for job in planned), getattr(arguments, "roi", None), *(arguments.plugin or [])]
    for source in filter(None, (arguments.model, getattr(arguments, "synthesis", None))):
        names += [model := os.path.expanduser(source), os.path.join(model, FOLDER_MODEL)]
    return {os.path.realpath(name) for name in names if name}


def _preview_path(text: str) -> Path:
    from PIL import Image

    if text == "-" or Image.registered_extensions().get(Path(text).suffix.lower(), "PNG") not in ("PNG", "MLIC"):
        raise argparse.ArgumentTypeError(f"a preview is a PNG file, so {text} cannot be its name")
    return common.local_path(text)


def _size(data: bytes, width: int, height: int) -> str:
    return f"{width}×{height}, {len(data):,} bytes, {8 * len(data) / (width * height):.4f} bpp"


def compress(arguments: argparse.Namespace) -> int:
    """Compress pictures to .mlic files."""
    from mlic_jax.images import losses, metadata
    from mlic_jax.images.reading import is_any_picture, read_image_file, read_picture

    def options() -> "Options":
        from mlic_jax.coding.options import Options

        return Options(**{name: getattr(arguments, name) for name in Options._fields} | {"roi": mask})

    def prepare(coder: "PictureCoder") -> None:
        options().check(coder.config)
        coder.keep_weights()

    planned = jobs.plan(arguments.inputs, arguments.output, ".mlic", is_any_picture)
    try:
        mask = read_picture(read_image_file(arguments.roi), keep_depth=True) if arguments.roi else None
    except MlicError as error:
        raise MlicError(f"--roi {arguments.roi}: {error}") from error
    codec = _loader(arguments, arguments.model, prepare)
    if preview := arguments.preview:
        taken = _inputs(arguments, planned) | {os.path.realpath(job.target) for job in planned if job.target}
        if len(planned) > 1 or os.path.realpath(preview) in taken:
            raise common.UsageError("--preview takes one input, and a name of its own")
        common.check_outputs(arguments.force, preview)

    dropped, grown = Findings(), Findings()

    def convert(job: jobs.Job) -> Callable[[], str]:
        original = read_image_file(job.source) if job.source else sys.stdin.buffer.read()
        picture = read_picture(original, keep_depth=arguments.keep_depth)
        picture = metadata.with_time_of(picture, job.source) if job.source else picture
        picture = picture if arguments.keep_metadata else metadata.stripped(picture)
        from mlic_jax.coding.encoder import encode  # only now, so that a bad input is refused at once

        data = encode(codec(), picture, options())
        return functools.partial(finish, job, len(original), picture, data)

    def finish(job: jobs.Job, before: int, picture: "Picture", data: bytes) -> str:
        job.write(data, arguments.force)
        dropped.add(job.name, *picture.dropped)
        if len(data) > before:
            grown.add(job.name, losses.GROWTH.detailed(f"{before:,} bytes became {len(data):,}"))
        if preview:
            from mlic_jax.evaluation.preview import draw_preview

            job._replace(target=preview).write(draw_preview(codec(), picture, data), arguments.force)
        return _size(data, picture.pixels.shape[1], picture.pixels.shape[0])

    try:
        return jobs.run_all(planned, arguments.force, convert, _inputs(arguments, planned))
    finally:
        jobs.warn_of(planned, dropped, dropped.remedies(), grown)


def _read(source: Path | None) -> tuple[bytes, "File"]:
    from mlic_jax.bitstream import container

    with open(source, "rb") if source else contextlib.nullcontext(sys.stdin.buffer) as file:
        container.check_start(start := file.read(5))
        data = start + file.read()
    return data, container.unpack(data)


def decompress(arguments: argparse.Namespace) -> int:
    """Decompress .mlic files to pictures."""
    from mlic_jax.bitstream.container import MAGIC
    from mlic_jax.images import export, metadata

    def is_mlic(path: Path) -> bool:
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return path.suffix.lower() == ".mlic" or file.read(4) == MAGIC
        return True  # so that the cause is reported

    planned = jobs.plan(arguments.inputs, arguments.output, ".png", is_mlic)
    codec = _loader(arguments, arguments.model)
    synthesis = _loader(arguments, arguments.synthesis) if arguments.synthesis is not None else lambda: None
    dropped = Findings()

    def convert(job: jobs.Job) -> Callable[[], str]:
        data, file = _read(job.source)
        kind = export.format_of(job.target)
        from mlic_jax.coding.decoder import decode  # only now, so that a bad input is refused at once

        picture = decode(codec(), data, not arguments.no_texture, synthesis())
        return functools.partial(finish, job, file, *export.encode(picture, kind))

    def finish(job: jobs.Job, file: "File", encoded: bytes, lost: Sequence[Any]) -> str:
        job.write(encoded, arguments.force)
        dropped.add(job.name, *lost)
        if job.target and job.target.is_file() and (time := metadata.time_of(file.tags)) is not None:
            with contextlib.suppress(OSError, OverflowError):  # some file systems keep no times
                os.utime(job.target, ns=(time, time))
        return f"{file.width}×{file.height}"

    try:
        return jobs.run_all(planned, arguments.force, convert, _inputs(arguments, planned))
    finally:
        jobs.warn_of(planned, dropped, ["PNG keeps all"])


def info(arguments: argparse.Namespace) -> None:
    """Check a .mlic file and describe it."""
    from mlic_jax.images import colour, metadata

    try:
        data, file = _read(None if arguments.file == "-" else Path(arguments.file))
    except MlicError as error:
        raise MlicError(f"{arguments.file}: {error}") from error
    time = metadata.time_of(file.tags)
    facts = {
        "version": data[4],
        "width": file.width,
        "height": file.height,
        "mode": file.mode,
        "bits": file.bits,
        "quality": file.quality,
        "tune": "perceptual" if "tuning" in file.chunks else "psnr",
        "roi": "steps" in file.chunks,
        "model": file.model.hex(),
        "bytes": len(data),
        "bpp": 8 * len(data) / (file.width * file.height),
        "tiles": len(file.tiles),
        "alpha_bytes": len(file.alpha),
        "texture_bytes": len(file.chunks.get("texture", b"")),
        "icc_profile_bytes": len(file.profile),
        "colour_tags": colour.describe(file.tags),
        "exif_bytes": len(file.tags.get("exif", b"")),
        "xmp_bytes": len(file.tags.get("xmp", b"")),
        "dpi": metadata.dpi_of(file.tags),
        "file_time": None if time is None else (_EPOCH + datetime.timedelta(seconds=time // 10**9)).isoformat(),
    }
    readable = {key: "none" if value is None else value for key, value in facts.items()}
    readable |= {
        "quality": "fixed by the model" if file.quality is None else file.quality,
        "bpp": f"{facts['bpp']:.4f}",
    }
    for line in [json.dumps(facts)] if arguments.json else (f"{key:18} {value}" for key, value in readable.items()):
        progress.say(line)


def demo(arguments: argparse.Namespace) -> None:
    """Compress and decode a sample picture, and print its size and PSNR."""
    import numpy as np

    from mlic_jax.coding.codec import load
    from mlic_jax.evaluation.scores import psnr
    from mlic_jax.images import export
    from mlic_jax.images.picture import Picture
    from mlic_jax.images.reading import read_picture

    try:
        from skimage.data import astronaut  # NASA's portrait of Eileen Collins, in the public domain
    except ImportError as error:
        raise MlicError('the sample picture ships with scikit-image: pip install ".[demo]"') from error
    path, original, result = (arguments.folder / f"astronaut.{ending}" for ending in ("mlic", "png", "decoded.png"))
    image, replace = astronaut(), arguments.force
    with contextlib.suppress(MlicError, OSError):  # an earlier demo's files are ours to replace
        replace = replace or np.array_equal(read_picture(original).pixels, image)
    common.check_outputs(replace, path, original, result)
    write_atomically(original, export.encode(Picture(image), "PNG")[0], replace=replace)
    codec = load()
    write_atomically(path, codec.compress(image), replace=replace)
    decoded = codec.decompress(data := path.read_bytes())
    write_atomically(result, export.encode(Picture(decoded), "PNG")[0], replace=replace)
    progress.say(f"{path}: {_size(data, image.shape[1], image.shape[0])}, PSNR {psnr(image, decoded):.2f} dB")
