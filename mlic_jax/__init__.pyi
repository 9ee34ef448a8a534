from . import distributions as distributions
from . import layers as layers
from . import perceptual as perceptual
from .coding.codec import Codec as Codec
from .coding.codec import load as load
from .coding.latent import LatentCodec as LatentCodec
from .derived.codec import DerivedCodec as DerivedCodec
from .errors import BadFileError as BadFileError
from .errors import MlicError as MlicError
from .evaluation.registry import register_metric as register_metric
from .forward.calls import quantize as quantize
from .forward.estimate import estimate as estimate
from .forward.raster import raster as raster
from .forward.registry import register_model as register_model
from .forward.replacements import register_transforms as register_transforms
from .images.pillow import register_pillow as register_pillow
from .model.config import ModelConfig as ModelConfig
from .model.mem import MEM as MEM
from .model.mlic import MLIC as MLIC
from .model.mlic import EntropyModel as EntropyModel
from .training.adversary import register_discriminator as register_discriminator
from .training.api import train as train
from .training.distortions import register_distortion as register_distortion
from .weights.store import read_weights as read_weights
from .weights.store import save as save
from .weights.torch_reader import read_torch as read_torch

__version__: str
