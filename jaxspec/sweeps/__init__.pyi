from .chunks import Trials as Trials
from .reading import Sweep as Sweep
from .reading import read as read
