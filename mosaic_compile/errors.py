"""The errors and the warning that the package raises."""


class MosaicError(Exception):
    """The base of every error that this package raises on purpose."""


class IntegrityError(MosaicError):
    """A worker's reply was wrong. The client never uses that worker again."""


class WorkerError(MosaicError):
    """A worker could not be reached, or could not do what was asked."""


class MosaicWarning(UserWarning):
    """Work ran somewhere, or in some way, that its owner may not expect."""


class UsageError(MosaicError, ValueError):
    """An option or an input is not acceptable."""


class UnknownHandleError(WorkerError):
    """The worker does not hold the matrix, as after a restart. The client uploads it again."""
