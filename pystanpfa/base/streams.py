"""The random streams that one seed gives. Each use has its own, so that none disturbs another."""

from enum import IntEnum, unique


@unique
class Stream(IntEnum):
    """The first number of a stream's key. A chain's or a fold's number may follow it."""

    PILOT = 0
    GIBBS = 1
    POOLED_TREES = 7
    SEQUENCES_ALONE = 16
    WITH_SEQUENCES = 17
    NUTS_TUNING = 7001
    NUTS_SAMPLING = 7002
    NUTS_STARTS = 7003
    EXPORT = 7004
    PROGRAM_CHECKS = 7005
    # Unfinished runs depend on this one: a seed must give the same folds in every release.
    FOLDS = 1_000_003


@unique
class ResultStream(IntEnum):
    """The streams of what is drawn from a finished fit."""

    TIP_FACTORS = 0
    REPLICATES = 1
    OWN_EVOLUTION = 2
    CHECKS = 3
    ROTATION = 14
