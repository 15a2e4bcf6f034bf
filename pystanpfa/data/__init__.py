"""What a fit is given: traits on a tree, with any covariates, individuals and sequences."""

from .dataset import ROW_PARTS, Data, labels_of
from .traits import COORDINATE, STANDARDIZE, Kind, Trait

__all__ = ["COORDINATE", "ROW_PARTS", "STANDARDIZE", "Data", "Kind", "Trait", "labels_of"]
