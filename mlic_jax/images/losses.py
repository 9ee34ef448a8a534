"""What a picture can lose on its way in or out. A warning names each."""

import dataclasses
import enum
import re

from mlic_jax.images.limits import MAX_TAG_BYTES


class Harm(enum.Enum):
    SAMPLES = enum.auto()  # the numbers that are coded are not the file's
    VIEW = enum.auto()  # a viewer would have shown more, or something else
    NOTES = enum.auto()  # the picture itself is whole


@dataclasses.dataclass(frozen=True)
class Loss:
    """Losses of one kind are equal, whatever their details."""

    what: str
    harm: Harm
    remedy: str = ""
    detail: str = dataclasses.field(default="", compare=False)
    weight: float = dataclasses.field(default=0, compare=False)  # among many files, the heaviest is the example

    def detailed(self, detail: str, weight: float = 0) -> "Loss":
        return dataclasses.replace(self, detail=detail, weight=weight)

    def __str__(self) -> str:
        return f"{self.what}: {self.detail}" if self.detail else self.what


def extra_bands(first: int, more: bool) -> Loss:
    return Loss(f"band {first}{' and later ones' if more else ''} (not alpha)", Harm.SAMPLES)


def converted(model: str, with_profile: bool) -> Loss:
    return Loss(f"{model} (converted to {'sRGB with its profile' if with_profile else 'RGB'})", Harm.SAMPLES)


def block(name: str | bytes) -> Loss:
    """Names the loss of metadata of no known kind. `name` may come from a file, so only its plain start is shown."""
    text = name if isinstance(name, str) else name[:40].decode("latin-1")
    plain = re.split(r"[^\w ',./:-]", text, maxsplit=1, flags=re.ASCII)[0].strip()
    return Loss(f"other metadata ({plain})" if plain else "other metadata", Harm.NOTES)


def oversized(title: str) -> Loss:
    return Loss(f"{title} past the limit of {MAX_TAG_BYTES >> 20} MB", Harm.VIEW)


BIT_DEPTH = Loss("bit depth (scaled to 8 bits)", Harm.SAMPLES, "--keep-depth keeps the bit depth")
COLOUR_DEPTH = Loss("the bit depth of CMYK, Lab or a palette (scaled to 8 bits)", Harm.SAMPLES)
PRECISION = Loss("precision (scaled to 16 bits)", Harm.SAMPLES)
FLOAT_RANGE = Loss("float samples outside 0 to 1 (clipped)", Harm.SAMPLES)
ALPHA = Loss("alpha", Harm.SAMPLES)
JPEG_DETAIL = Loss("some detail (JPEG is lossy)", Harm.SAMPLES)

FRAMES = Loss("further frames", Harm.VIEW)
PROFILE = Loss("the ICC profile", Harm.VIEW)
DAMAGED_PROFILE = Loss("a damaged ICC profile", Harm.VIEW)
UNUSABLE_PROFILE = Loss("an unusable ICC profile", Harm.VIEW)
COLOUR_TAGS = Loss("the colour tags", Harm.VIEW)
PIXEL_SHAPE = Loss("the oblong shape of the pixels", Harm.VIEW)
CROP = Loss("a crop that does not fit the picture", Harm.VIEW)
MASK = Loss("a transparency mask that could not be applied", Harm.VIEW)
CLIPPING_PATH = Loss("Photoshop's clipping path", Harm.VIEW)
GEOREFERENCING = Loss("georeferencing (GeoTIFF's place on a map)", Harm.VIEW)
GAIN_MAP = Loss("the HDR gain map", Harm.VIEW)

EXIF = Loss("EXIF", Harm.NOTES, "--keep-metadata keeps EXIF and XMP")
XMP = Loss("XMP", Harm.NOTES, EXIF.remedy)
THUMBNAIL = Loss("EXIF's thumbnail, which would lie on its side", Harm.NOTES)
DAMAGED_METADATA = Loss("damaged metadata", Harm.NOTES)
TRAILER = Loss("data after the picture", Harm.NOTES)
RESOLUTION = Loss("the print resolution", Harm.NOTES)
EXTENDED_XMP = Loss("extended XMP", Harm.NOTES)
GIF_XMP = Loss("a GIF's XMP", Harm.NOTES)
POSITION = Loss("the position on a page", Harm.NOTES)
IPTC = Loss("IPTC", Harm.NOTES)
TEXT = Loss("text", Harm.NOTES)
COMMENTS = Loss("comments", Harm.NOTES)
DEPTH_MAP = Loss("the depth map", Harm.NOTES)
VIDEO = Loss("the motion video", Harm.NOTES)
GROWTH = Loss("a result larger than its original", Harm.NOTES)
