"""Surfaces that are made of others: a `Sum` of terms with a rule for its errors, and a `Blend` by place."""

from .blend import Blend
from .faults import FaultErrors, FaultTerm, in_fault_space
from .layers import LayerErrors, Layers, in_layers
from .levels import Level, LevelErrors, precisions
from .sum import FitTerm, Sum
from .trend import CONSTANT, Trend, TrendErrors, feature_jets
