from torchkrig.models import pathwise
from torchkrig.models.combined import CombinedKriging
