"""Priors: what a user states, and the blocks of parameters that follow it. Each is listed here."""

from bayesms.hazards.priors.block import PriorBlock
from bayesms.hazards.priors.horseshoe import Horseshoe, HorseshoeBlock
from bayesms.hazards.priors.linked import PooledBlock, RandomWalk
from bayesms.hazards.priors.normal import Flat, FlatBlock, HazardRatio, Normal, NormalBlock
from bayesms.hazards.priors.random_effects import RandomEffectBlock
from bayesms.hazards.priors.stated import HalfNormal, MedianStay, Prior, Rate
from bayesms.hazards.priors.student_t import StudentT, StudentTBlock

PRIORS: tuple[type[Prior], ...] = (
    Normal,
    HazardRatio,
    Rate,
    MedianStay,
    HalfNormal,
    Horseshoe,
    Flat,
    StudentT,
)
BLOCKS: tuple[type[PriorBlock], ...] = (
    NormalBlock,
    FlatBlock,
    RandomWalk,
    PooledBlock,
    HorseshoeBlock,
    RandomEffectBlock,
    StudentTBlock,
)
