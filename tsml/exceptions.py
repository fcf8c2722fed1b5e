"""The errors that a user can cause. Each message names the cause and the remedy."""


class TsmlError(Exception):
    """Base class of every error that comes from the input, not from a fault in tsml."""


class DataError(TsmlError, ValueError):
    """A file, column or value cannot be used as it is."""


class SpecificationError(TsmlError, ValueError):
    """A formula, module, parameter or setting is invalid, or the model is not identified."""


class EstimationError(TsmlError, RuntimeError):
    """The likelihood cannot be evaluated or maximised."""


class TsmlWarning(UserWarning):
    """A result was returned, but it cannot be trusted as it stands."""
