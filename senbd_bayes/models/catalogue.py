"""Every model class, by the name that saved fits and the command use."""

from typing import Any

from senbd_bayes.fits.saving import saved_name
from senbd_bayes.models.events import ContinuousHawkes, ContinuousSENBD
from senbd_bayes.models.multi import MultiHawkes, MultiSENBD
from senbd_bayes.models.single import NBD, NBINGARCH, SENBD, Hawkes

_CLASSES = (SENBD, Hawkes, NBD, NBINGARCH, MultiSENBD, MultiHawkes)
MODELS: dict[str, Any] = {saved_name(kind): kind for kind in _CLASSES}
EVENT_MODELS: dict[str, Any] = {
    saved_name(kind): kind for kind in (ContinuousSENBD, ContinuousHawkes)
}
