"""The model classes by the names that saved fits and the command use."""

from typing import Any

from senbd_bayes.fits.saving import saved_name
from senbd_bayes.models.events import ContinuousHawkes, ContinuousSENBD
from senbd_bayes.models.multi import MultiHawkes, MultiSENBD
from senbd_bayes.models.panel import Panel
from senbd_bayes.models.single import NBD, NBINGARCH, SENBD, Hawkes
from senbd_bayes.models.urn import Urn

_CLASSES = (SENBD, Hawkes, NBD, NBINGARCH, Urn, MultiSENBD, MultiHawkes, Panel)
MODELS: dict[str, Any] = {
    saved_name(kind): kind for kind in (*_CLASSES, ContinuousSENBD, ContinuousHawkes)
}
