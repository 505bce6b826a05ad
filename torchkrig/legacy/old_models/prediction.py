"""``torchkrig.models.prediction``, as the first release's pickles name it."""

from torchkrig.models.base import LeaveOneOut

__all__ = ["LeaveOneOut"]
