"""What a fit is given: traits on a tree, with any covariates, individuals and sequences."""

from .dataset import COORDINATE, ROW_PARTS, STANDARDIZE, Data, Kind, Trait, labels_of

__all__ = ["COORDINATE", "ROW_PARTS", "STANDARDIZE", "Data", "Kind", "Trait", "labels_of"]
