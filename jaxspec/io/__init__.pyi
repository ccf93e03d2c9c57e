from .loading import load as load
from .loading import load_tone_numbers as load_tone_numbers
from .results import Result as Result
from .results import load_result as load_result
from .saving import save as save
from .schedules import load_schedule as load_schedule
