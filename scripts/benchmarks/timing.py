"""The library's timer, with a rest before each call: Numba's threads spin before they sleep."""

from functools import partial

import jaxspec as js

race = partial(js.time_calls, pause=0.02)
